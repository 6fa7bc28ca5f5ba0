"""A small table, ways to save it, and ways to read it back."""

import datetime as dt
import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from typer.testing import CliRunner

from nsda_stream.cli.app import app
from nsda_stream.files.options import InputError, ReadOptions
from nsda_stream.files.recording import open_recording

START = dt.datetime(2024, 3, 10, 8)
NSDA = [sys.executable, "-m", "nsda_stream"]


def table(rows=40, seed=0, hours=7):
    """Records as the reader should give them."""
    random = np.random.default_rng(seed)
    records = []
    for row in range(rows):
        busy = bool(random.random() < 0.5)
        records.append(
            {
                "time": (START + dt.timedelta(hours=hours * row)).isoformat() + "Z",
                "temp": round(random.normal(3 * busy + row / 50, 2), 2),
                "co2": round(random.normal(1000 + 200 * busy, 300), 1),
                "label": "occupied" if busy else "empty",
            }
        )
    return records


def without(records, *names):
    return [{k: v for k, v in record.items() if k not in names} for record in records]


def as_text(records, delimiter=",", header=True, **spell):
    """`spell` has a function for each column that is not written plainly."""
    lines = [list(records[0])] if header else []
    lines += [
        ["" if v is None else spell.get(k, str)(v) for k, v in record.items()] for record in records
    ]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def as_json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def write(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def flat_records(batch):
    """A batch as dicts that are easy to compare. A missing value is None."""
    for index, code in enumerate(batch.label_codes.tolist()):
        record = {"id": batch.ids[index] if batch.ids else None, "time": batch.tag(index)}
        record = {name: value for name, value in record.items() if value is not None}
        if batch.has_features[index]:
            values = [x if x == x else None for x in batch.values[index].tolist()]
            record |= dict(zip(batch.names, values, strict=True))
            record |= {name: column[index] for name, column in batch.texts.items()}
        yield record | ({"label": batch.labels[code]} if code >= 0 else {})


class Read(NamedTuple):
    records: list
    notices: str
    recording: object


def read(path, **options):
    with open_recording(str(path), ReadOptions(**options)) as recording:
        records = [each for batch in recording.batches() for each in flat_records(batch)]
    return Read(records, "\n".join(recording.notices), recording)


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        read(path, **options)
    return str(caught.value)


def nsda(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def summary(*arguments):
    result = nsda("replay", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def messages(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def start(*arguments, **keywords):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*NSDA, *map(str, arguments)], **pipes | keywords)
