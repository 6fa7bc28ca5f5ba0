"""What Python's csv module writes and reads back, this reader reads alike."""

import csv
import io

import numpy as np
import pytest

from tests.replay.helpers import read, write

PIECES = [*"ab,;|\t\"'# ", '""', "\n", "\n\n", "\r\n", '",', ',"', "\n# ", "\ntotal,", "é", "7"]


def random_text(random, most):
    return "w" + "".join(random.choice(PIECES, random.integers(most)))


def random_rows(random):
    """Any column may be last, and the texts hold every character that CSV gives a meaning."""
    names = random.permutation(["x", "label", "note", "more"][: random.integers(3, 5)]).tolist()
    most = int(random.choice([3, 12, 60]))
    rows = [
        {
            "x": round(random.normal(), 2),
            "label": random.choice(["on", "off"]),
            "note": random_text(random, most),
            "more": random_text(random, most) * (random.random() < 0.5),
        }
        for _ in range(random.integers(8, 60))
    ]
    return [names, *([row[name] for name in names] for row in rows)]


def as_read_by_python(text, delimiter):
    def plain(name, cell):
        return float(cell) if name == "x" else cell.replace("\r\n", "\n") or None

    rows = csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter)
    return [{name: plain(name, cell) for name, cell in row.items()} for row in rows]


@pytest.mark.parametrize("seed", range(150))
def test_random_files(tmp_path, request, seed):
    if seed % 2:
        request.getfixturevalue("short_head")
    random, out = np.random.default_rng(seed), io.StringIO()
    delimiter, rows = str(random.choice(list(",;\t|"))), random_rows(random)
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]).item()
    csv.writer(out, delimiter=delimiter, quoting=quoting).writerows(rows)
    text = out.getvalue()[: -2 if random.random() < 0.3 else None]
    texts = [name for name in rows[0] if name in ("note", "more")]
    result = read(write(tmp_path, text), categorical=texts, verbatim=True)
    assert result.records == as_read_by_python(text, delimiter)


def test_a_row_cut_short_within_quotes_swallows_no_others(tmp_path):
    lines = ['1.5,"plain",off'] * 20
    text = "\n".join(["x,note,label", *lines, '0.5,"pla', *lines, ""])
    result = read(write(tmp_path, text), skip_bad_rows=True)
    assert len(result.records) == 40 and "line 22" in result.notices


@pytest.mark.parametrize(
    "row",
    [
        '0.5,12" pipe,on',
        '0.5,12" pipe,"o\nn"',
        '0.5,"a"b"c,on',
        '0.5,"' + "line, and, more\n" * 50 + '",on',
        '0.5,"a' + "\n" * 300 + '",on',
        '0.5,a,"on\n\n"',
        '0.5,"she said\n"no" to it",on',
        "0.5,a\0b\x0c\u2028,on",
    ],
    ids=range(8),
)
@pytest.mark.parametrize("place", [0, 30, 60])
def test_rows_that_only_a_hand_writes(tmp_path, short_head, row, place):
    lines = ["1.5,plain,off"] * 60
    text = "\n".join(["x,note,label", *lines[:place], row, *lines[place:], ""])
    result = read(write(tmp_path, text), categorical=["note"], verbatim=True)
    assert result.records == as_read_by_python(text, ",")
