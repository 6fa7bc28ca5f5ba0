"""A file that is fed, and served with no options, gets the predictions of its replay."""

import json
import socket

import pytest

from tests.kafka.streams import ANSWER, essence, nsda, nsda_refuses, replayed_file, sensor_stream

STREAM = sensor_stream(120, late_labels=False)


def write_csv(path, header, row_of, separator=","):
    rows = [row_of(number, record) for number, record in enumerate(STREAM)]
    lines = [separator.join("" if x is None else str(x) for x in row) for row in rows]
    path.write_text("\n".join([header, *lines]))
    return path


def feed(pipeline, path, *options):
    return nsda(
        "feed", path, "--bootstrap", pipeline.bootstrap, "--topic", pipeline.input, *options
    )


def spreadsheet(folder):
    """Its own column names, local dates, decimal commas, gaps and a column of text."""

    def row(number, record):
        decimal = record["x0"] and str(record["x0"]).replace(".", ",")
        moment = f"{13 + number // 24}/03/2026 {number % 24}:00"
        label = None if number % 9 == 8 else record["label"]
        return moment, decimal, record["x1"] > 0, ("north", "south")[number % 5 == 4], label

    return write_csv(folder / "sheet.csv", "When;Level;High;Site;Class", row, ";")


@pytest.mark.parametrize("records", [{}, {"label": "Class", "time": "When"}])
def test_a_spreadsheet_served_with_no_options_or_with_its_own_names(pipeline, tmp_path, records):
    path = spreadsheet(tmp_path)
    assert feed(pipeline, path) == f"sent 120 records to {pipeline.input}\n"
    answers = pipeline.finish(pipeline.serve_here(records=records), 120)
    assert essence(answers) == essence(replayed_file(path))
    first = json.loads(pipeline.raw(pipeline.input)[0].value)
    assert (first["time"], first["Site"]) == ("2026-03-13T00:00:00Z", "north")
    assert first["label"] == STREAM[0]["label"]


def test_a_feature_that_has_the_name_of_a_role(pipeline, tmp_path):
    path = write_csv(tmp_path / "a.csv", "label,x,y", lambda _, r: (r["x1"], r["x2"], r["label"]))
    feed(pipeline, path, "--target", "y")
    answers = pipeline.finish(pipeline.serve_here(), 120)
    assert essence(answers, ANSWER) == essence(replayed_file(path, "--target", "y"), ANSWER)


@pytest.mark.parametrize("name", ["elec2", "occupancy", "ozone_missing"])
def test_public_streams(pipeline, shared, name):
    path = shared / "streams" / f"{name}.csv.gz"
    feed(pipeline, path, "--limit", 2500)
    answers = pipeline.finish(pipeline.serve_here(), 2500)
    assert essence(answers, ANSWER) == essence(replayed_file(path, "--limit", 2500), ANSWER)


def test_late_labels_in_json_lines_and_one_partition_without_a_key(pipeline, tmp_path):
    pipeline.widen_input(3)
    path = tmp_path / "late.jsonl"
    path.write_text("\n".join(map(json.dumps, sensor_stream(100))))
    feed(pipeline, path)
    assert essence(pipeline.finish(pipeline.serve_here(), 100)) == essence(replayed_file(path))


def test_a_key_chooses_the_partition_and_is_no_feature(pipeline, tmp_path):
    path = write_csv(tmp_path / "a.csv", "pump,x,y", lambda n, r: (n % 8, r["x1"], r["label"]))
    topic = f"{pipeline.group}-new"
    feed(pipeline, path, "--key", "pump", "--topic", topic, "--partitions", 2)
    records = pipeline.raw(topic)
    assert sorted(key for key, _ in {(r.key, r.partition) for r in records}) == [
        b"%d" % number for number in range(8)
    ]
    assert {record.partition for record in records} == {0, 1}
    assert list(json.loads(records[0].value)) == ["x", "label"]


@pytest.mark.parametrize("pace", [("--speed", 119 * 3600), ("--rate", 119)])
def test_no_record_goes_before_its_time(pipeline, tmp_path, pace):
    pipeline.send([b"the clock"])
    feed(pipeline, spreadsheet(tmp_path), *pace)
    before, *sent = [record.timestamp for record in pipeline.raw(pipeline.input)]
    assert len(sent) == 120
    assert all(moment - before >= 1000 * number / 119 - 2 for number, moment in enumerate(sent))


def test_mistakes_are_named(pipeline, tmp_path):
    path = write_csv(tmp_path / "a.csv", "x,y", lambda n, r: ("oops" if n == 50 else n, n % 2))
    target = ("--bootstrap", pipeline.bootstrap, "--topic", pipeline.input)
    assert "--speed needs a time column" in nsda_refuses("feed", path, *target, "--speed", 2)
    assert "--rate must be a positive" in nsda_refuses("feed", path, *target, "--rate", 0)
    assert "line 52" in nsda_refuses("feed", path, *target)
    assert "sent 119 records" in feed(pipeline, path, "--skip-bad-rows")


def test_an_unreachable_broker(tmp_path):
    (tmp_path / "quick.toml").write_text("[kafka]\nbroker_timeout = 0.5")
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        target = ("--bootstrap", address, "--topic", "t", "--config", tmp_path / "quick.toml")
        message = nsda_refuses("feed", spreadsheet(tmp_path), *target)
    assert f"cannot reach a broker at {address}" in message


def test_a_broker_that_goes_away_ends_a_slow_feed(own_broker, tmp_path):
    broker, pipeline = own_broker
    (tmp_path / "quick.toml").write_text("[kafka]\nbroker_timeout = 5")
    options = ("--topic", pipeline.input, "--rate", 10, "--config", tmp_path / "quick.toml")
    feeder = pipeline.command(
        "feed", "river:DriftingSensors", "--bootstrap", broker.bootstrap, *options
    )
    pipeline.raw(pipeline.input, 2, feeder)
    broker.stop()
    assert f"records: no answer from the broker at {broker.bootstrap}" in feeder.failure()
