"""Each shape of message decodes to the batch of its flat twin."""

import base64
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsda_stream.records.batch import Change
from nsda_stream.records.decoding import decode_json
from nsda_stream.records.flattening import flatten
from nsda_stream.records.limits import MAX_DEPTH
from nsda_stream.records.schema import Schema

ROW = {"id": 7, "time": 12, "temp": 21.5, "site": "north", "label": "ok"}
SOURCE = {"connector": "postgresql", "table": "rooms", "ts_ms": 12}


def change(op, after=None, before=None):
    return {"before": before, "after": after, "source": SOURCE, "op": op, "ts_ms": 99}


def connect(payload, schema=None):
    return {"schema": schema or {"type": "struct", "fields": []}, "payload": payload}


TELEGRAF = {
    "name": "room",
    "timestamp": 12,
    "fields": {"temp": 21.5, "label": "ok"},
    "tags": {"site": "north", "id": 7},
}


def decode(schema, *messages, **options):
    values = [None if each is None else json.dumps(each).encode() for each in messages]
    return decode_json(values, schema, range(len(values)), **options)


def content(batch):
    features = dict(zip(batch.names, batch.values[0].tolist(), strict=True))
    features |= {name: column[0] for name, column in batch.texts.items()}
    return features, batch.ids, batch.stamps.tolist(), batch.labels


TWINS = {
    "quoted numbers": (ROW | {"temp": " 21.5", "time": "12"}, Schema()),
    "Connect": (connect(ROW), Schema(unwrap="payload")),
    "Connect, the label by its whole path": (
        connect(ROW),
        Schema(unwrap="payload", label="payload.label", ignore=("payload.none",)),
    ),
    "Debezium": (change("c", ROW), Schema(unwrap="after")),
    "Debezium in Connect, the time from its source": (
        connect(change("r", ROW)),
        Schema(unwrap="payload.after", time="source.ts_ms", ignore=("time",)),
    ),
    "Debezium, flattened": (ROW | {"__op": "c", "__deleted": "false"}, Schema()),
    "Telegraf": (TELEGRAF, Schema(unwrap="fields,tags", time="timestamp")),
    "CloudEvents": (
        {"id": 7, "time": 12, "type": "t", "data": {"temp": 21.5, "site": "north", "label": "ok"}},
        Schema(unwrap="data"),
    ),
    "roles in an ignored subtree": (
        {"temp": 21.5, "site": "north", "m": {"id": 7, "t": [12], "y": "ok", "big": [0] * 9999}},
        Schema(id="m.id", time="m.t.0", label="m.y", ignore=("m",)),
    ),
    "an ignored subtree that came flat": (ROW | {"m.a": 1, "m.b.0": "x"}, Schema(ignore=("m",))),
    "an item of an array": ({"rows": [ROW, {"temp": 0}]}, Schema(unwrap="rows.0")),
}


@pytest.mark.parametrize(("message", "schema"), TWINS.values(), ids=TWINS)
def test_a_shape_gives_the_batch_of_its_flat_twin(message, schema):
    (batch,), rejected = decode(schema, message)
    assert not rejected
    assert content(batch) == ({"temp": 21.5, "site": "north"}, [7], [12], ["ok"])


def test_nested_fields_are_named_by_path_in_every_option():
    message = {"m": {"temp": 1, "zip": {"a": 10115}, "x": [2, {"y": None}], "raw": 3}, "e": {}}
    (batch,), _ = decode(Schema(categorical=("m.zip",), ignore=("m.raw",)), message)
    assert batch.names == ("m.temp", "m.x.0", "m.x.1.y")
    np.testing.assert_equal(batch.values, [[1, 2, np.nan]])
    assert (batch.texts, batch.undeclared) == ({"m.zip.a": ["10115"]}, frozenset())


def test_a_field_with_a_value_of_its_own_has_no_subtree():
    (batch,), _ = decode(Schema(ignore=("a",)), {"a": 1, "a.1": 2})
    assert batch.names == ("a.1",)


def test_a_category_may_come_from_the_envelope():
    schema = Schema(unwrap="fields", categorical=("tags",))
    assert flatten(TELEGRAF, schema) == TELEGRAF["fields"] | {"tags.site": "north", "tags.id": 7}


def test_text_that_reads_as_no_number_is_handed_on_as_text():
    values = ["1e3", "", "NaN", "north", "1_0", "Infinity", 4]
    (batch,), _ = decode(Schema(), *({"a": value} for value in values))
    np.testing.assert_equal(batch.values[:, 0], [1000, *[np.nan] * 5, 4])
    assert batch.texts == {"a": [None, None, None, "north", "1_0", "Infinity", None]}
    assert batch.undeclared == {"a"}


def test_a_quoted_time_is_a_number_unless_it_is_a_date():
    times = ["1701011200123", "20260301", "-1.5", "99999999"]
    (batch,), _ = decode(Schema(), *({"a": 1, "time": time} for time in times))
    assert batch.dated.tolist() == [False, True, False, False]
    assert batch.stamps[[0, 2, 3]].tolist() == [1701011200123, -1.5, 99999999]
    assert batch.tags == times


def test_a_change_stream_holds_no_record_for_a_delete_or_a_tombstone():
    truncation = {"source": SOURCE, "op": "t", "ts_ms": 1}
    events = [change("r", ROW), change("c", ROW), change("u", ROW, ROW), change("d", None, ROW)]
    for wrap, path in ((lambda event: event, "after"), (connect, "payload.after")):
        messages = [*map(wrap, [*events, truncation]), None, connect(None)]
        (batch,), rejected = decode(Schema(unwrap=path), *messages)
        assert (batch.sources.tolist(), rejected) == ([0, 1, 2], [])
        assert batch.changes.tolist() == [Change.UPDATE, Change.INSERT, Change.UPDATE]
    assert decode(Schema(), ROW | {"__deleted": "true"}, ROW | {"__op": "d"}) == ([], [])


def test_connects_decimals_are_numbers():
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    row = {"type": "struct", "field": "after", "fields": [decimal | {"field": "price"}]}
    price = base64.b64encode((-1999).to_bytes(2, signed=True)).decode()
    message = connect(change("c", {"price": price}), {"type": "struct", "fields": [row]})
    (batch,), _ = decode(Schema(unwrap="payload.after"), message)
    assert batch.values.tolist() == [[-19.99]]


@pytest.mark.parametrize(
    ("message", "unwrap", "reason"),
    [
        (connect(ROW), None, "Kafka Connect; pass --unwrap payload"),
        (change("c", ROW), None, "Debezium; pass --unwrap after"),
        (connect(change("c", ROW)), None, "pass --unwrap payload.after"),
        (connect(change("c", ROW)), "payload", "pass --unwrap payload.after"),
        (connect(change("c", ROW)), "after", "pass --unwrap payload.after"),
        (change("c", ROW), "payload.after", "pass --unwrap after"),
        (TELEGRAF, None, "Telegraf; pass --unwrap fields,tags"),
        (ROW, "data", "has no 'data' for --unwrap; its fields are ['id', "),
        ({"data": "text"}, "data", "--unwrap needs an object at 'data'"),
        ({"a": {"x": 1}, "b": {"x": 2}}, "a,b", "two fields with the path 'x'"),
    ],
)
def test_an_envelope_without_its_option_gets_a_reason_that_names_it(message, unwrap, reason):
    _, (rejected,) = decode(Schema(unwrap=unwrap), message)
    assert reason in rejected.reason


def test_an_envelope_may_be_read_by_paths_instead():
    schema = Schema(label="fields.label", time="timestamp", ignore=("name", "tags"))
    (batch,), _ = decode(schema, TELEGRAF)
    assert (batch.names, batch.labels) == (("fields.temp",), ["ok"])


@pytest.mark.parametrize("unwrap", ["", "a.", "a,,b"])
def test_a_path_with_an_empty_step_is_refused(unwrap):
    with pytest.raises(ValueError, match="unwrap must be a path"):
        Schema(unwrap=unwrap)


def test_a_label_needs_no_envelope():
    (batch,), _ = decode(Schema(unwrap="data"), {"id": 7, "label": "ok"})
    assert (batch.has_features.tolist(), batch.ids, batch.labels) == ([False], [7], ["ok"])


def test_a_record_known_to_be_a_label_is_one_whatever_else_it_has():
    extras = {"note": "x" * 5000, "time": "yesterday", "who": {"id": 1}, "temp": 3}
    labels = [ROW | extras, {"data": ROW}, connect(ROW), change("u", ROW)]
    others = [change("c", {"id": 7}), change("d"), None, {"id": 7, "verdict": "ok"}, {"label": 1}]
    (batch,), rejected = decode(Schema(unwrap="data"), *labels, *others, label_only=[True] * 9)
    assert (batch.ids, batch.labels, batch.has_features.any()) == ([7] * 4, ["ok"], False)
    assert [reason for _, reason in rejected] == [
        "the label's record has no label in the field 'label'",
        "the label's record has no id in the field 'id'",
    ]


@pytest.mark.parametrize("ignore", [(), ("a",)])
def test_the_limit_on_depth_is_the_same_in_an_ignored_field(ignore):
    def nested(levels):
        return 1 if levels == 0 else {"a": nested(levels - 1)}

    messages = [nested(levels) | {"b": 1} for levels in (MAX_DEPTH, MAX_DEPTH + 1)]
    assert [source for source, _ in decode(Schema(ignore=ignore), *messages).rejected] == [1]


KEYS = st.sampled_from(
    ["a", "a.a", "id", "label", "schema", "payload", "after", "op", "__op", "fields", "type", "0"]
)
VALUES = st.recursive(
    st.none() | st.integers(-2, 2) | st.sampled_from(["c", "d", "struct", "1"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
)


@given(VALUES, st.sampled_from([None, "a", "payload", "payload.after", "a,fields"]), st.booleans())
def test_any_json_is_a_record_or_a_reason(message, unwrap, label_only):
    schema = Schema(unwrap=unwrap, ignore=("type",), categorical=("a.0",))
    batches, rejected = decode(schema, message, label_only=[label_only])
    assert sum(map(len, batches)) + len(rejected) <= 1
    assert all(
        "record" in reason or "--" in reason or "payload" in reason for _, reason in rejected
    )
