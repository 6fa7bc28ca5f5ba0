"""Each way of saving a table gives the records of the clean one."""

import bz2
import codecs
import csv
import datetime as dt
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

from tests.replay.helpers import as_text, read, refusal, table, without, write

TABLE = table()
CLEAN = as_text(TABLE)
HEADER, *ROWS = CLEAN.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


def comma(number):
    return str(number).replace(".", ",")


def dated(pattern):
    return as_text(TABLE, ";", time=lambda t: dt.datetime.fromisoformat(t).strftime(pattern))


def epoch(scale):
    return as_text(TABLE, time=lambda t: str(int(dt.datetime.fromisoformat(t).timestamp()) * scale))


def quoted_cells():
    out = io.StringIO()
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows(line.split(",") for line in CLEAN.split())
    return out.getvalue()


def as_r_writes(delimiter, index_name):
    text = as_text(TABLE, delimiter, False, time='"{}"'.format, label='"{}"'.format)
    header = delimiter.join([*index_name, *(f'"{name}"' for name in TABLE[0])])
    return lines(header, *(f'"{n}"{delimiter}{row}' for n, row in enumerate(text.splitlines(), 1)))


def in_india(t):
    zone = dt.timezone(dt.timedelta(hours=5.5))
    return dt.datetime.fromisoformat(t).astimezone(zone).isoformat()


WAYS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": b"".join(gzip.compress(x.encode()) for x in (CLEAN[:99], CLEAN[99:])),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": as_text(TABLE, "\t").replace("\n", "\r\n").encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "tabs": as_text(TABLE, "\t"),
    "bars": as_text(TABLE, "|"),
    "spaces": as_text(TABLE, " "),
    "aligned": as_text(TABLE, "  ", temp="{:>9}".format, co2="{:<12}".format),
    "semicolons": as_text(TABLE, ";"),
    "decimal commas": as_text(TABLE, ";", temp=comma, co2=comma),
    "decimal commas and tabs": as_text(TABLE, "\t", temp=comma, co2=comma),
    "decimal commas and spaces": as_text(TABLE, " ", temp=comma, co2=comma),
    "decimal commas in quotes": as_text(TABLE, temp=lambda x: f'"{comma(x)}"'),
    "thousands commas": as_text(TABLE, co2='"{:,}"'.format),
    "thousands points": as_text(
        TABLE, ";", temp=comma, co2=lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))
    ),
    "thousands spaces": as_text(TABLE, ";", co2=lambda x: comma(f"{x:_}").replace("_", "\xa0")),
    "exponents": as_text(TABLE, temp="{:.6E}".format),
    "typographic minus": as_text(TABLE, temp=lambda x: str(x).replace("-", "\u2212")),
    "accountants' minus": as_text(TABLE, temp=lambda x: f"({-x})" if x < 0 else str(x)),
    "units": as_text(TABLE, temp="{} °C".format, co2="{}ppm".format),
    "sep line": "sep=;\n" + as_text(TABLE, ";"),
    "all quoted": quoted_cells(),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces around cells": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "spaces before quotes": quoted_cells().replace(",", ", "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the rows": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing delimiter in the header": lines(HEADER + ",", *ROWS),
    "trailing delimiters in the rows": lines(HEADER, *(row + ",," for row in ROWS)),
    "trailing delimiter in most rows": lines(
        HEADER, *(row + "," * (n % 5 > 0) for n, row in enumerate(ROWS))
    ),
    "trailing delimiter in a few rows": lines(
        HEADER + ",", *(row + "," * (n % 5 == 0) for n, row in enumerate(ROWS))
    ),
    "lines that end in a semicolon": CLEAN.replace("\n", ";\n"),
    "rows that end in a comma and a semicolon": lines(HEADER, *(row + ",;" for row in ROWS)),
    "tabs, and lines that end in a comma": as_text(TABLE, "\t").replace("\n", ",\n"),
    "InfluxDB's annotations": "\r\n".join(
        lines(
            "#group,false,false,false,false,false,true",
            "#datatype,string,long,dateTime:RFC3339,double,double,string",
            "#default,_result,,,,,",
            ",result,table,_time,temp,co2,state",
            *(f",,{series},{row}" for row in rows),
        )
        for series, rows in enumerate((ROWS[:25], ROWS[25:]))
    ),
    "empty first column": lines(*("," + row for row in CLEAN.split())),
    "title": lines("Room 4 readings", "", HEADER, *ROWS),
    "title with a comma": lines("Readings, March 2024", HEADER, *ROWS),
    "padded title": lines("Readings,,,", "Rate,100,,", ",,,", HEADER, *ROWS),
    "long preamble": lines(*(f"setting {n}: on" for n in range(60)), HEADER, *ROWS),
    "comments": lines("# exported, today", HEADER, *ROWS[:9], "# a pause", *ROWS[9:]),
    "groups above the names": lines("When,Values,,", HEADER, *ROWS),
    "units below the names": lines(HEADER, "UTC,°C,ppm,", *ROWS),
    "blank rows": lines("", HEADER, "", *ROWS[:5], "", "  ", ",,,", *ROWS[5:], ",,,", ""),
    "only empty lines": lines(HEADER, *ROWS[:5], "", *ROWS[5:]),
    "totals": lines(HEADER, *ROWS, "Total,51.2,44012.5,"),
    "two files joined": lines(HEADER, *ROWS[:30], "\ufeff" + HEADER, *ROWS[30:]),
    "code fence": lines("```csv", HEADER, *ROWS, "```"),
    "upper-case roles": lines("Time,temp,co2,LABEL", *ROWS),
    "other names": lines("when,temp,co2,state", *ROWS),
    "target first": as_text([{"Class": r["label"]} | r for r in TABLE], label=lambda _: "")
    .replace(",label\n", "\n")
    .replace(",\n", "\n"),
    "letter case of labels": lines(
        HEADER, *(r.replace("empty", "Empty ") if n % 7 == 0 else r for n, r in enumerate(ROWS))
    ),
    "pandas index": pd.DataFrame(TABLE).to_csv(),
    "pandas index, shuffled": pd.DataFrame(TABLE, index=[n * 7 % 41 for n in range(40)]).to_csv(),
    "pandas index, saved twice": pd.read_csv(io.StringIO(pd.DataFrame(TABLE).to_csv())).to_csv(),
    "pandas reset_index": pd.DataFrame(TABLE).reset_index().to_csv(index=False),
    "pandas index of dates": pd.DataFrame(TABLE).set_index("time").rename_axis(None).to_csv(),
    "R write.csv": as_r_writes(",", ['""']),
    "R write.table": as_r_writes(" ", []),
    "R write.table with commas": as_r_writes(",", []),
    "ISO with a space": dated("%Y-%m-%d %H:%M:%S"),
    "ISO with an offset": as_text(TABLE, time=in_india),
    "ISO with nanoseconds": dated("%Y-%m-%dT%H:%M:%S.000000000"),
    "ISO, compact": dated("%Y%m%dT%H%M%S"),
    "digits alone": dated("%Y%m%d%H%M"),
    "zone by name": dated("%Y-%m-%d %H:%M:%S UTC"),
    "year first with slashes": dated("%Y/%m/%d %H:%M"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M:%S %p"),
    "day first with points": dated("%d.%m.%Y %H:%M"),
    "two-digit year": dated("%m/%d/%y %H:%M"),
    "two-digit year last": dated("%d-%m-%y %H:%M"),
    "two-digit year first": dated("%y-%m-%d %H:%M"),
    "month by name": dated("%d-%b-%y %H:%M"),
    "month by name first": dated("%B %d, %Y %I:%M %p"),
    "ctime": dated("%a %b %d %H:%M:%S %Y"),
    "date and time apart": dated("%d/%m/%Y;%H:%M").replace("time;", "Date;Time;"),
    "a time of day with points": dated("%d/%m/%Y %H.%M.%S"),
    "the same, apart": dated("%d/%m/%Y;%H.%M.%S").replace("time;", "Date;Time;"),
    "spaces, with one in the time": dated("%Y-%m-%d %H:%M:%S").replace(";", " "),
    "epoch seconds": epoch(1),
    "epoch milliseconds": epoch(10**3),
    "epoch microseconds": epoch(10**6),
    "epoch nanoseconds": epoch(10**9),
    "epochs under another name": epoch(10**3).replace("time,", "recorded,"),
}


@pytest.mark.parametrize("way", WAYS)
def test_gives_the_clean_records(tmp_path, way):
    assert read(write(tmp_path, WAYS[way])).records == TABLE


@pytest.mark.parametrize("way", sorted(set(WAYS) - {"long preamble"}))
def test_gives_them_in_small_blocks_too(tmp_path, short_head, way):
    assert read(write(tmp_path, WAYS[way])).records == TABLE


NAMELESS = [{"x1": r["temp"], "x2": r["co2"], "label": r["label"]} for r in TABLE]
UNTIMED = pd.DataFrame(without(TABLE, "time"))


@pytest.mark.parametrize(
    "text",
    [
        as_text(NAMELESS, header=False),
        as_text(NAMELESS, " ", header=False),
        as_text(NAMELESS, ";", header=False, x1=comma, x2=comma),
        as_text(NAMELESS, header=False).replace("\n", ";\n"),
        as_text(NAMELESS, header=False).replace("y\n", "y,\n"),
        as_text(NAMELESS, header=False).replace("d\n", "d,\n"),
        "My readings\n\n" + as_text(NAMELESS, header=False),
    ],
)
def test_no_header(tmp_path, text):
    result = read(write(tmp_path, text))
    assert result.records == NAMELESS
    assert "no header" in result.notices


def values(result):
    return [list(record.values()) for record in result.records]


def test_index_and_no_header(tmp_path):
    assert values(read(write(tmp_path, UNTIMED.to_csv(header=False)))) == UNTIMED.values.tolist()


@pytest.mark.parametrize("index", [False, True])
def test_numbers_as_names(tmp_path, index):
    text = UNTIMED.set_axis(range(3), axis=1).to_csv(index=index)
    assert values(read(write(tmp_path, text))) == UNTIMED.values.tolist()


def test_wavelengths_as_names(tmp_path):
    rows = [f"0.{n},0.2,0.{n % 3},0.4,{'ab'[n % 2]}" for n in range(9)]
    assert (
        read(write(tmp_path, lines("400,410,420,430,fruit", *rows))).recording.roles.target
        == "fruit"
    )


def test_a_first_row_of_a_rare_class_is_data(tmp_path):
    text = "1.5,2.5,rare\n" + as_text(NAMELESS, header=False)
    assert read(write(tmp_path, text)).records[0] == {"x1": 1.5, "x2": 2.5, "label": "rare"}


def test_a_stray_word_in_the_first_row_makes_no_header(tmp_path):
    text = "oops,2.5,empty\n" + as_text(NAMELESS, header=False)
    assert "line 1, column 'x1'" in refusal(write(tmp_path, text))


def test_a_first_row_of_errors_is_no_row_of_units(tmp_path):
    text = lines("temp,co2,label", "ERR,ERR,empty") + as_text(NAMELESS, header=False)
    assert "line 2, column 'temp'" in refusal(write(tmp_path, text))


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_words_alone(tmp_path, header):
    rows = [{"x1": "ab"[n % 2], "x2": "cde"[n % 3], "label": "fg"[n % 2]} for n in range(12)]
    assert read(write(tmp_path, as_text(rows, header=header))).records == rows


@pytest.mark.parametrize("header", ["", "a b c"])
def test_numpy_savetxt(tmp_path, header):
    data = np.array([[r["temp"], r["co2"], r["label"] == "empty"] for r in TABLE])
    np.savetxt(tmp_path / "d.txt", data, header=header)
    result = read(tmp_path / "d.txt")
    assert values(result) == [[a, b, str(int(y))] for a, b, y in data.tolist()]
    assert result.recording.features == (["a", "b"] if header else ["x1", "x2"])


@pytest.mark.parametrize(
    "word", ["", " ", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None", "?", "-", "#N/A"]
)
def test_spellings_of_missing(tmp_path, word):
    gappy = [r | {"co2": None} if n % 3 == 0 else r for n, r in enumerate(TABLE)]
    spelled = [r | {"co2": word} if r["co2"] is None else r for r in gappy]
    assert read(write(tmp_path, as_text(spelled))).records == gappy


def test_a_missing_label_turns_no_class_into_two(tmp_path):
    frame = pd.DataFrame({"x": np.arange(6) / 7, "label": [0, 1, None, 1, 0, 1]})
    records = read(write(tmp_path, frame.to_csv(index=False))).records
    assert [record.get("label") for record in records] == ["0", "1", None, "1", "0", "1"]


@pytest.mark.parametrize(
    ("words", "labels"),
    [
        (["none", "low", "None"], ["none", "low", "none"]),
        (["+", "-", "?"], ["+", "-", None]),
        (["1", "None", "+1", "-"], ["1", None, "1", None]),
        (["EU", "NA"], ["EU", None]),
        (["1.1", "1.10", "01"], ["1.1", "1.10", "01"]),
        (list("aAbBcC"), list("aAbBcC")),
        (["é", "e\u0301"], ["é", "é"]),
    ],
)
def test_which_labels_are_one_class(tmp_path, words, labels):
    rows = [{"x": n / 7, "label": word} for n, word in enumerate(words * 3)]
    assert [r.get("label") for r in read(write(tmp_path, as_text(rows))).records] == labels * 3


def test_verbatim_keeps_what_was_said_to_be_merged(tmp_path):
    words = ["AA", "AA", "Aa", "NA"]
    path = write(tmp_path, as_text([{"x": n / 7, "label": word} for n, word in enumerate(words)]))
    notices = read(path).notices
    assert "'Aa' is read as 'AA'; --verbatim" in notices and "'NA' is read as missing" in notices
    assert [record["label"] for record in read(path, verbatim=True).records] == words


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", ["occupé", "à l'arrêt"]),
        ("cp1251", ["занято", "свободно"]),
        ("cp932", ["使用中です", "空いています"]),
    ],
)
def test_legacy_code_pages(tmp_path, page, words):
    records = [r | {"label": words[r["label"] == "empty"]} for r in TABLE]
    result = read(write(tmp_path, as_text(records).encode(page)))
    assert result.records == records
    assert "--encoding" in result.notices


def test_a_given_encoding(tmp_path):
    records = [r | {"label": "zajęty"} for r in TABLE]
    path = write(tmp_path, as_text(records).encode("cp1250"))
    assert read(path, encoding="cp1250").records == records
    assert "line 2: not valid utf-8" in refusal(path, encoding="utf-8")
    assert "not known" in refusal(path, encoding="base64")


def test_line_breaks_and_quotes_inside_cells(tmp_path, short_head):
    sites = ['a "big"\nroom, east', '12" pipe']
    frame = pd.DataFrame(TABLE).assign(site=sites * 20).rename(columns={"co2": "co2\n(ppm)"})
    records = read(write(tmp_path, frame.to_csv(index=False))).records
    assert [r["site"] for r in records] == ['a "big" room, east', '12" pipe'] * 20
    assert [r["co2 (ppm)"] for r in records] == [r["co2"] for r in TABLE]


def test_times_of_day_go_on_past_midnight(tmp_path):
    text = lines("time,x,label", "23:59:58,.1,a", "23:59:59.5,.2,b", "00:00:01,.3,a")
    assert [r["time"] for r in read(write(tmp_path, text)).records] == [86398, 86399.5, 86401]


def test_time_formats_by_option(tmp_path):
    def first_time(text, time_format):
        path = write(tmp_path, lines("time,x,label", f"{text},.1,a", f"{text},.2,b"))
        return read(path, time_format=time_format).records[0]["time"]

    assert first_time("45361.5", "excel") == "2024-03-10T12:00:00Z"
    assert first_time("1500", "ms") == "1970-01-01T00:00:01.500000Z"
    assert first_time("1710000000", "number") == 1710000000
    assert first_time("day 070 of 2024", "day %j of %Y") == "2024-03-10T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("x;label\n1,5;a\n2,5;b\n", {"x": 1.5, "label": "a"}),
        ("x,z,label\nNA,NA,a\n1,2,b\n3,4,b\n", {"x": None, "z": None, "label": "a"}),
        ("Rate,100\nfoo,bar\n1.5,0\n2.5,1\n3.5,0\n", {"foo": 1.5, "label": "0"}),
        ("Site,North\n\nfoo,bar\n1.5,a\n2.5,b\n3.5,a\n", {"foo": 1.5, "label": "a"}),
        ("id,x,label\n#1,.5,a\n#2,.7,b\n#3,.7,b\n", {"id": "#1", "x": 0.5, "label": "a"}),
        ("10m,20m,kind\n1,.5,0\n2,.7,1\n", {"10m": 1, "20m": 0.5, "label": "0"}),
        ("deck,label\n1st,a\n2nd,b\n1st,a\n", {"deck": "1st", "label": "a"}),
        ('{"x":1,"kind":"a"}\n{"x":2,"kind":"b","z":1}\n', {"x": 1, "z": None, "label": "a"}),
    ],
)
def test_small_files_that_invite_a_wrong_guess(tmp_path, text, first):
    assert read(write(tmp_path, text)).records[0] == first
