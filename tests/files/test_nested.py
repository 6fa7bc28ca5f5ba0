"""JSON arrays, nested records and envelopes give what their flat twins give."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nsda_stream import NSDAClassifier
from nsda_stream.engine.core import Engine
from nsda_stream.records.decoding import decode_json
from nsda_stream.records.schema import Schema
from tests.files.helpers import as_parquet, read_for
from tests.replay.helpers import (
    as_json_lines,
    as_text,
    nsda,
    read,
    refusal,
    table,
    without,
    write,
)

TABLE = table()
TRICKY = [record | {"site": ['a]"b\\', "é},{"][n % 2]} for n, record in enumerate(TABLE)]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(TRICKY),
        json.dumps(TRICKY, indent=2).replace("\n", "\r\n").encode("utf-16"),
        json.dumps(TRICKY, ensure_ascii=False).encode("utf-8-sig"),
        json.dumps(TRICKY, ensure_ascii=False).encode("cp1252"),
        "\n".join(json.dumps(record, indent=1) for record in TRICKY),
        json.dumps(TRICKY[:9]) + "\n" + json.dumps(TRICKY[9:]),
        as_json_lines(TRICKY).replace("\n", ",\n"),
        f"```json\n// exported today\n{json.dumps(TRICKY, indent=1)}\n```",
    ],
    ids=["array", "UTF-16", "marked", "cp1252", "from jq", "two", "stray commas", "comments"],
)
def test_json_that_is_not_one_record_per_line(tmp_path, short_head, content):
    assert read(write(tmp_path, content)).records == TRICKY


def test_an_array_may_be_longer_than_a_line_may_be(tmp_path):
    records = [TABLE[0] | {"site": "a" * 900}] * 1300
    assert read(write(tmp_path, json.dumps(records))).records == records


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (json.dumps(TABLE)[:-1], "not closed after record 40"),
        (json.dumps(TABLE)[:-9], "record 40: the record is not JSON"),
        (json.dumps(TABLE).replace("}, {", "}, {oops", 1), "record 2: the record is not JSON"),
        (json.dumps([*TABLE, {"temp": "hot"}]), "record 41, column 'temp'"),
        (json.dumps([[1, 2], [3, 4]]), "record 1: the record is not a JSON object"),
        (json.dumps({"data": TABLE}, indent=1), "one JSON object"),
        (json.dumps({"data": TABLE}), "one JSON object"),
        ('{"temp": {"0": 1.5, "1": 2.5}, "label": {"0": "a", "1": "b"}}', "orient='records'"),
        ("[" * 99_999, "nested too deeply"),
        ('[{"a": "' + "x" * 3_000_000, "longer than the limit"),
        ("[]", "has no rows"),
    ],
    ids=range(11),
)
def test_bad_json(tmp_path, content, problem):
    assert problem in refusal(write(tmp_path, content))


NESTED = [
    {"meta": {"at": r["time"], "unit": n % 3, "n": f"e{n}"}, "out": {"state": r["label"]}}
    | {"air": {"temp": r["temp"]}, "x": [r["co2"], 1.5][: 1 + n % 2]}
    for n, r in enumerate(TABLE)
]
FLAT = [
    {"time": r["time"], "air.temp": r["temp"], "x.0": r["co2"], "x.1": 1.5 if n % 2 else None}
    | {"label": r["label"]}
    for n, r in enumerate(TABLE)
]


@pytest.mark.parametrize("save", [as_json_lines, json.dumps, as_parquet])
def test_options_take_paths_and_subtrees(tmp_path, save):
    path, roles = write(tmp_path, save(NESTED)), {"target": "out.state", "time": "meta.at"}
    result = read(path, **roles, ignore=["meta"])
    assert result.records == FLAT and "meta" in result.recording.schema.ignore
    assert read(path, **roles, ignore=["meta.unit,meta.n"]).records == FLAT
    first = read(path, **roles, id="meta.n", categorical=["meta.unit", "x"]).records[0]
    assert (first["id"], first["meta.unit"], first["x.0"]) == ("e0", "0", str(TABLE[0]["co2"]))
    assert "did you mean 'meta.n'" in refusal(path, **roles, ignore=["meat.n"])


def test_a_subtree_of_columns_in_csv(tmp_path):
    rows = [{"a.x": 0.5, "a.y": 0.5, "b": 1.5, "b.1": 2.5, "label": "on"}] * 3
    assert read(write(tmp_path, as_text(rows)), ignore=["a", "b"]).recording.features == ["b.1"]


def test_a_map_in_parquet(tmp_path):
    air = pa.array([[("temp", 1.5)], None, [("rh", 2.5)]], pa.map_(pa.string(), pa.float64()))
    pq.write_table(pa.table({"air": air, "label": list("aba")}), tmp_path / "d")
    records = read(tmp_path / "d").records
    assert [(r["air.temp"], r["air.rh"]) for r in records] == [
        (1.5, None),
        (None,) * 2,
        (None, 2.5),
    ]


@pytest.mark.parametrize(
    "raw", [lambda n: [0] * 6000, lambda n: {f"key{n}-{k}": 1 for k in range(3)}]
)
def test_nested_fields_that_no_table_could_hold_are_left_out(tmp_path, raw):
    path = write(tmp_path, as_json_lines([{"raw": raw(n)} | r for n, r in enumerate(TABLE)]))
    result = read(path)
    assert result.records == TABLE and "not flat: 'raw'" in result.notices
    assert result.recording.schema.ignore == ("raw",)
    assert read(path, ignore=["raw"]).records == TABLE


def test_guesses_prefer_the_fields_of_the_record_itself(tmp_path):
    rows = [
        {"at": r["time"], "state": r["label"], "meta": {"sent": r["time"], "retries": n % 2}}
        for n, r in enumerate(TABLE)
    ]
    roles = read(write(tmp_path, as_json_lines(rows))).recording.roles
    assert (roles.target, roles.time) == ("state", "at")


@pytest.mark.parametrize("save", [as_json_lines, as_parquet])
def test_envelopes(tmp_path, save):
    quoted = [record | {"co2": str(record["co2"])} for record in TABLE]
    path = write(
        tmp_path, save([{"schema": {"type": "struct", "fields": []}, "payload": r} for r in quoted])
    )
    result = read(path, unwrap="payload")
    assert result.records == TABLE and result.recording.schema.unwrap == "payload"
    assert read_for({"fields": {"unwrap": "payload"}}, path).records == TABLE
    telegraf = [
        {"fields": {"temp": r["temp"], "co2": r["co2"]}, "tags": {"label": r["label"]}}
        | {"name": "air", "timestamp": r["time"]}
        for r in TABLE
    ]
    path = write(tmp_path, save(telegraf))
    assert read(path, unwrap="fields,tags", time="timestamp").records == TABLE


def test_an_envelope_without_its_option_and_the_option_without_one(tmp_path):
    path = write(tmp_path, as_json_lines([{"schema": {}, "payload": r} for r in TABLE]))
    assert "--unwrap payload" in refusal(path)
    assert "is for nested records" in refusal(write(tmp_path, as_text(TABLE)), unwrap="payload")


ROWS = [{"id": n} | record for n, record in enumerate(without(TABLE, "time"))]


def changes_of(row):
    inserted, updated = {"op": "c", "after": row | {"label": None}}, {"op": "u", "after": row}
    return [inserted, updated, {"op": "d", "before": row, "after": None}]


def reviewed(row):
    label = {"id": str(row["id"]), "label": row["label"], "reviewer": {"no": row["id"] % 3}}
    return [*without([row], "label"), label]


@pytest.mark.parametrize(("events_of", "unwrap"), [(changes_of, "after"), (reviewed, None)])
def test_a_replay_answers_as_the_service_does(tmp_path, events_of, unwrap):
    text, schema = (
        as_json_lines([each for row in ROWS for each in events_of(row)]),
        Schema(unwrap=unwrap),
    )
    lines = text.encode().splitlines()
    (batch,), _ = decode_json(lines, schema, range(len(lines)))
    outcome = Engine(NSDAClassifier(), schema).process(batch)
    served = [message.proba for *_, message in outcome.messages()]
    options = ["--unwrap", unwrap] if unwrap else []
    output = nsda("replay", write(tmp_path, text), *options, "--output", "-").stdout
    assert [json.loads(line)["proba"] for line in output.splitlines()] == served
    assert len(served) == 40 and served[-1] != served[-2]
