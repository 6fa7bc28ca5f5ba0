"""A file with random damage is read or refused with a reason, and nothing else happens."""

import io
import json
import os
import threading

import numpy as np
import pandas as pd
import pytest

from nsda_stream.files.options import InputError
from tests.files.helpers import as_parquet, zipped
from tests.replay.helpers import as_json_lines, as_text, read, table, write

TRIALS = 40
TABLE = table(12)
NESTED = [{"id": n, "air": {"x": [r["temp"], r["co2"]]}} | r for n, r in enumerate(TABLE)]


def as_workbook():
    buffer = io.BytesIO()
    pd.DataFrame(TABLE).to_excel(buffer, index=False, engine="xlsxwriter")
    return buffer.getvalue()


FORMS = {
    "csv": lambda: as_text(TABLE, label='"{}"'.format).encode(),
    "jsonl": lambda: as_json_lines(NESTED).encode(),
    "json": lambda: json.dumps(NESTED, indent=1).encode(),
    "zip": lambda: zipped({"a.csv": as_text(TABLE)}),
    "workbook": as_workbook,
    "parquet": lambda: as_parquet(NESTED),
}


@pytest.mark.parametrize("form", FORMS)
def test_random_damage(tmp_path, form):
    random, whole, refused = np.random.default_rng(0), FORMS[form](), 0
    for _ in range(TRIALS):
        data = bytearray(whole)
        for place in random.integers(len(data), size=random.integers(1, 4)):
            data[place] = random.choice([*b'",\n[]{}:0', random.integers(256)])
        path = write(tmp_path, bytes(data[: random.integers(3 * len(data))]))
        try:
            read(path)
        except InputError as error:
            refused += 1
            assert "data.csv" in str(error)
    assert refused


@pytest.mark.parametrize("form", FORMS)
def test_the_whole_file_through_a_pipe(tmp_path, form):
    content, pipe = FORMS[form](), tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[content])
    writer.start()
    assert read(pipe).records == read(write(tmp_path, content)).records
    writer.join()
