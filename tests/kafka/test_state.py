"""The state format: it survives any crash and any compaction, and old releases' state opens."""

import base64
import json
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsda_stream.engine.outcome import Message
from nsda_stream.errors import SnapshotError
from nsda_stream.kafka import state, wire
from tests.kafka import state_fixture
from tests.kafka.streams import essence


def log_of(pairs):
    log = state.StateLog("the state")
    log.add(SimpleNamespace(key=key, value=value) for key, value in pairs)
    return log


def written(checkpoint):
    manifest = (state.MANIFEST_KEY, msgspec.json.encode(checkpoint.manifest))
    return [*checkpoint.chunks.items(), manifest, *((key, None) for key in checkpoint.stale_keys)]


def checkpoint_of(number, stale_keys=()):
    noise = np.random.default_rng(number).bytes(state.CHUNK_BYTES * (number % 3))
    tree = {"number": number, "noise": noise}
    return state.pack(tree, "group", "topic", state.Mark(number, number), list(stale_keys))


@given(st.lists(st.tuples(st.integers(0, 9), st.booleans()), min_size=1, max_size=6))
def test_any_crash_and_any_compaction_leave_the_last_manifests_snapshot_whole(rounds):
    topic, newest = written(checkpoint_of(0)), 0
    for number, (cut, compact) in enumerate(rounds, 1):
        sent = written(checkpoint_of(number, log_of(topic).chunk_keys()))[:cut]
        topic += sent
        newest = number if state.MANIFEST_KEY in dict(sent) else newest
        if compact:
            topic = [(key, value) for key, value in dict(topic).items() if value is not None]
        log = log_of(topic)
        assert log.tree(log.manifest())["number"] == newest


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("chunk", None, "lacks 1 of its 2 chunks"),
        ("chunk", b"other", "checksum does not match"),
        (state.MANIFEST_KEY, b"\xff", "damaged manifest"),
        (state.MANIFEST_KEY, b'{"format": 2}', "format version 2.*upgrade"),
    ],
)
def test_damage_and_newer_formats_are_named(key, value, reason):
    records = written(checkpoint_of(1))
    log = log_of([*records, (records[0][0] if key == "chunk" else key, value)])
    with pytest.raises(SnapshotError, match=reason):
        log.tree(log.manifest())


@pytest.mark.parametrize("name", ["one_model", "per_key"])
def test_state_format_1_still_restores(pipeline, name):
    stored = json.loads(state_fixture.PATH.read_text())[name]
    records = {key.encode(): base64.b64decode(value) for key, value in stored["state"].items()}
    manifest = json.loads(records[b"manifest"]) | {"group": pipeline.group, "topic": pipeline.input}
    records[b"manifest"] = json.dumps(manifest).encode()
    pipeline.create(pipeline.state, cleanup_policy="compact")
    pipeline.send(list(records.values()), keys=list(records), topic=pipeline.state)
    pipeline.send(state_fixture.STREAM, keys=state_fixture.KEYS)
    pipeline.set_offset(state_fixture.CUT, stored["note"])
    service = state_fixture.serve(pipeline, name)
    service.wait_for_offset(len(state_fixture.STREAM))
    answers, expected = essence(pipeline.answers()), stored["later_answers"]
    assert len(answers) == len(expected) > 10
    for answer, old in zip(answers, expected, strict=True):
        assert answer == old | {"proba": pytest.approx(old["proba"], abs=1e-9)}


def test_an_answer_too_large_for_a_broker_keeps_its_likeliest_classes():
    proba = {f"{number:04}" + "x" * 996: number / 1000 for number in range(1000)}
    value = wire.answer(Message("prediction", None, None, max(proba), proba), 0, 0)
    assert len(value) < 1_000_000
    assert set(json.loads(value)["proba"]) == set(sorted(proba)[-100:])
