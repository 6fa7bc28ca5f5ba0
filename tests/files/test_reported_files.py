"""Files shaped after users' reports, through the command. Other tests make up their twins."""

import datetime as dt
import itertools

import pytest

from tests.replay.helpers import nsda, read, summary


@pytest.fixture
def folder(shared):
    return shared / "faults" / "files"


@pytest.mark.parametrize(
    ("name", "status", "said"),
    [
        ("rare.csv", 0, ["misses most rows of 'fail'", "of 11", "recall", "precision"]),
        ("last_column_not_target.csv", 0, ["'RNF', which is a guess", "--target: 'Machine fail"]),
        ("empty_last_column.csv", 1, ["'status', is empty", "--target"]),
        ("two_columns.csv", 1, ["'Time' is the time, 'kWh.first' is the target", "no column rem"]),
        ("cut_label.csv", 1, ["line 42", "'fau', which looks like 'faulty' cut off"]),
        ("dotted_time.csv", 0, ["'Date' with 'Time'", "--missing -200"]),
    ],
)
def test_what_is_said(folder, name, status, said):
    result = nsda("replay", folder / name)
    assert result.exit_code == status
    assert [text for text in said if text not in result.output] == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("time_is_a_feature.csv", {"time": None, "features": ["time", "income"]}),
        ("row_counter.csv", {"features": ["temp"]}),
        ("multiline_last_row.csv", {"rows": 12, "skipped": 0}),
        ("cut_label.csv", {"classes": ["normal", "faulty"], "skipped": 1}),
        ("influx.csv", {"rows": 80, "time": "_time", "skipped": 0}),
        ("nested.jsonl", {"features": ["metrics.temp", "metrics.rh", "site"]}),
        ("one_csv.zip", {"rows": 40, "skipped": 0}),
        ("array.json", {"rows": 40, "skipped": 0}),
    ],
)
def test_what_is_read(folder, name, expected):
    got = summary(folder / name, "--skip-bad-rows")
    assert {key: got[key] for key in expected} == expected


@pytest.mark.parametrize("name", ["dates_yymmdd.arff", "dotted_time.csv"])
def test_times_follow_each_other(folder, name):
    times = [dt.datetime.fromisoformat(each["time"]) for each in read(folder / name).records]
    steps = [after - before for before, after in itertools.pairwise(times)]
    assert len(times) == 40 and dt.timedelta(0) < min(steps) <= max(steps) < dt.timedelta(40)
