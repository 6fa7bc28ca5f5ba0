"""More ways to save a table and to read it back."""

from nsda_stream.files.options import Known, ReadOptions
from nsda_stream.files.recording import open_recording
from tests.replay.helpers import Read, as_text, flat_records, write


def rows_of(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def file_of(folder, **columns):
    return write(folder, as_text(rows_of(**columns)))


def batches(paths, known=None, **options):
    with open_recording(paths, ReadOptions(**options), Known(**known or {})) as recording:
        return list(recording.batches()), recording


def read_for(known, paths, **options):
    """As `read`, for a model of which this is `known`, and for any number of paths."""
    found, recording = batches(paths, known, **options)
    records = [record for batch in found for record in flat_records(batch)]
    return Read(records, "\n".join(recording.notices), recording)
