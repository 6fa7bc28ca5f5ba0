"""Each shape of message gives the predictions of its flat twin, also across a SIGKILL.

One service reads several shapes, each on a partition of its own, since starting one is slow.
"""

import datetime as dt
import json

import pytest
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from google.protobuf import timestamp_pb2
from msgspec.structs import asdict

from nsda_stream import NSDAClassifier
from nsda_stream.engine.core import Engine
from tests.engine.registry import CONTEXT, LoopbackRegistry, protobuf_types
from tests.engine.test_engine import feed
from tests.engine.test_registry import record_schema
from tests.kafka.streams import ANSWER, essence, sensor_stream

pytestmark = pytest.mark.usefixtures("apache")

SIZE = 120
TYPES = protobuf_types(
    """name: "twin.proto" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
    message_type { name: "Label"
      field { name: "id" number: 1 type: TYPE_INT64 }
      field { name: "label" number: 2 type: TYPE_STRING } }
    message_type { name: "Reading"
      field { name: "id" number: 1 type: TYPE_INT64 }
      field { name: "label" number: 2 type: TYPE_STRING }
      field { name: "time" number: 3 type_name: ".google.protobuf.Timestamp" }
      field { name: "m" number: 4 type_name: ".Reading.Metrics" }
      field { name: "x" number: 5 type: TYPE_DOUBLE label: LABEL_REPEATED }
      field { name: "site" number: 6 type: TYPE_STRING }
      nested_type { name: "Metrics" field { name: "temp" number: 1 type: TYPE_DOUBLE } } }""",
    well_known=(timestamp_pb2,),
)


def flat_twin():
    """Records with a category, some zeros, and a fifth of their labels later."""
    records = []
    for record in sensor_stream(SIZE):
        record["id"] = int(record["id"].partition("-")[2])
        if "time" in record:
            record["m.temp"] = record.pop("x0") or 0.0
            record["x.0"], record["x.1"] = record.pop("x1"), record.pop("x2")
            record["site"] = "north" if record["x.0"] > 0 else "south"
        records.append(record)
    return records


def twin_answers():
    return essence(map(asdict, feed(Engine(NSDAClassifier()), flat_twin())), ANSWER)


def nested(record):
    if "time" not in record:
        return record
    rest = {name: value for name, value in record.items() if "." not in name}
    return rest | {"m": {"temp": record["m.temp"]}, "x": [record["x.0"], record["x.1"]]}


def quoted(record):
    return {name: str(value) for name, value in record.items()}


def reviewed(record):
    return record if "time" in record else record | {"reviewer": 12, "note": "checked"}


def label_first(record):
    if "time" not in record or "label" not in record:
        return [record]
    return [{"id": str(record["id"]), "label": record["label"]}, record | {"label": None}]


def with_datetime(record):
    return (
        record | {"time": dt.datetime.fromisoformat(record["time"])} if "time" in record else record
    )


def as_avro(client):
    """From the middle of the stream on, the schema has one more field."""
    fields = {
        "id": "long",
        "label": ["null", "string"],
        "time": ["null", {"type": "long", "logicalType": "timestamp-millis"}],
        "m": ["null", record_schema("Metrics", temp="double")],
        "x": ["null", {"type": "array", "items": "double"}],
        "site": ["null", "string"],
    }
    schemas = record_schema(**fields), record_schema(spare=["null", "double"], **fields)
    first, second = (AvroSerializer(client, json.dumps(schema)) for schema in schemas)
    return lambda record: (first if record["id"] < SIZE // 2 else second)(
        with_datetime(nested(record)), CONTEXT
    )


def as_protobuf(client):
    writers = {name: ProtobufSerializer(TYPES(name), client) for name in ("Label", "Reading")}

    def write(record):
        name = "Reading" if "time" in record else "Label"
        return writers[name](TYPES(name)(**with_datetime(nested(record))), CONTEXT)

    return write


def change_events(records):
    """A late label is an update of the whole row, which is then touched again and deleted."""
    rows = {}

    def event(op, before, after):
        payload = {"before": before, "after": after, "source": {}, "op": op, "ts_ms": 1}
        return {"schema": {"type": "struct", "fields": []}, "payload": payload}

    for record in records:
        if "time" in record:
            rows[record["id"]] = row = {"label": None} | nested(record)
            yield [event("r" if record["id"] < 10 else "c", None, row)]
        else:
            row = rows[record["id"]] | record | {"site": "archived"}
            yield [event("u", None, row), event("u", row, row), event("d", row, None), None]


def telegraf(record):
    tags = {name: str(record[name]) for name in ("id", "site") if name in record}
    fields = {name: value for name, value in record.items() if name not in (*tags, "time")}
    return [{"name": "room", "timestamp": record.get("time"), "fields": fields, "tags": tags}]


def check_twins(pipeline, shapes, *options):
    """`shapes` has, by name, a list of messages for each record of the flat twin."""
    twin = flat_twin()
    if len(shapes) > 1:
        pipeline.widen_input(len(shapes))

    def send(rows):
        for partition, groups in enumerate(shapes.values()):
            messages = [each for group in groups[rows] for each in group]
            pipeline.send(messages, partition, keys=[b"a tombstone needs one"] * len(messages))

    half = len(twin) // 2
    send(slice(half))
    first = pipeline.serve(*options)
    pipeline.answers(len(shapes) * sum("time" in record for record in twin[:half]), first)
    first.kill()
    send(slice(half, None))
    answers = pipeline.finish(pipeline.serve(*options), len(shapes) * SIZE)
    assert pipeline.letters() == []
    for partition, name in enumerate(shapes):
        own = [each | {"id": int(each["id"])} for each in answers if each["partition"] == partition]
        assert essence(own, ANSWER) == twin_answers(), name


def test_shapes_without_an_envelope(pipeline):
    with LoopbackRegistry("key:secret") as registry:
        client = registry.client()
        as_json = JSONSerializer('{"type": "object", "title": "Reading"}', client)
        writers = {
            "nested": lambda record: nested(record) | {"trace": {"spans": [1, {"host": "a"}]}},
            "quoted": quoted,
            "labels with extra fields": reviewed,
            "Avro": as_avro(client),
            "Protobuf": as_protobuf(client),
            "JSON Schema": lambda record: as_json(nested(record), CONTEXT),
        }
        shapes = {name: [[write(x)] for x in flat_twin()] for name, write in writers.items()}
        shapes["labels first"] = list(map(label_first, flat_twin()))
        url = registry.url.replace("//", "//key:secret@")
        check_twins(pipeline, shapes, "--ignore", "trace", "--schema-registry", url)


def test_debeziums_events_in_kafka_connects_envelope(pipeline):
    shapes = {"Debezium": list(change_events(flat_twin()))}
    check_twins(pipeline, shapes, "--unwrap", "payload.after")


def test_kafka_connects_payload(pipeline):
    shapes = {"Connect": [[{"schema": None, "payload": nested(x)}] for x in flat_twin()]}
    check_twins(pipeline, shapes, "--unwrap", "payload")


def test_telegrafs_fields_and_tags(pipeline):
    shapes = {"Telegraf": list(map(telegraf, flat_twin()))}
    check_twins(pipeline, shapes, "--unwrap", "fields,tags", "--time", "timestamp")


def test_the_service_waits_for_a_registry_that_is_down(pipeline, caplog):
    with LoopbackRegistry("key:hunter2") as registry:
        write = as_avro(registry.client())
        values, registry.failure = list(map(write, flat_twin())), (503, {})
        pipeline.send(values)
        running = pipeline.serve_here(schema_registry=registry.url.replace("//", "//key:hunter2@"))
        running.wait_until(
            lambda now: "registry" in now["partitions"].get(0, {}).get("warnings", ())
        )
        waiting = running.service.status()
        registry.failure = None
        answers = pipeline.finish(running, SIZE)
    assert (waiting["predictions"], pipeline.letters()) == (0, [])
    assert essence(answers, ANSWER) == twin_answers()
    assert registry.url in caplog.text
    assert "hunter2" not in f"{caplog.text} {waiting} {pipeline.snapshot()}"
