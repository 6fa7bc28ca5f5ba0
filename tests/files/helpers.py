"""More ways to save a table and to read it back."""

import io
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq

from nsda_stream.files.options import Known, ReadOptions
from nsda_stream.files.recording import open_recording
from tests.replay.helpers import Read, as_text, flat_records, write


def rows_of(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def file_of(folder, **columns):
    return write(folder, as_text(rows_of(**columns)))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def as_parquet(records):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(records), sink)
    return sink.getvalue().to_pybytes()


def batches(paths, known=None, **options):
    with open_recording(paths, ReadOptions(**options), Known(**known or {})) as recording:
        return list(recording.batches()), recording


def read_for(known, paths, **options):
    """As `read`, for a model of which this is `known`, and for any number of paths."""
    found, recording = batches(paths, known, **options)
    records = [record for batch in found for record in flat_records(batch)]
    return Read(records, "\n".join(recording.notices), recording)
