import json

import numpy as np

from nsda_stream import NSDAClassifier, snapshot
from nsda_stream.engine.core import Engine
from nsda_stream.engine.keyed import KeyedEngine
from nsda_stream.records.decoding import decode_json
from nsda_stream.records.schema import Schema


def keyed_engine(max_keys=10):
    seed = snapshot.encode(Engine(NSDAClassifier()).tree())
    return KeyedEngine(seed, lambda tree: Engine.from_tree(tree, "a test"), max_keys)


def batch_of(pairs, start=0):
    keys, records = zip(*pairs, strict=True)
    values = [json.dumps(record).encode() for record in records]
    (batch,), _ = decode_json(values, Schema(), range(start, start + len(values)), keys=keys)
    return batch


def answers(outcomes):
    return {source: message for each in outcomes for source, _, message in each.messages()}


def test_each_key_gets_what_an_engine_of_its_own_gives_also_across_a_snapshot():
    random, keys = np.random.default_rng(0), [b"a", b"b", None]
    stream = [
        (keys[random.integers(3)], {"x": random.normal(), "label": int(random.integers(2))})
        for _ in range(200)
    ]
    first, second = keyed_engine(), keyed_engine()
    got = answers(first.process(batch_of(stream[:50]))[0])
    first.tree()
    got |= answers(first.process(batch_of(stream[50:120], 50))[0])
    second.restore(snapshot.decode(snapshot.encode(first.tree())))
    got |= answers(second.process(batch_of(stream[120:], 120))[0])
    for key in keys:
        rows = [row for row, pair in enumerate(stream) if pair[0] == key]
        alone = Engine(NSDAClassifier()).process(batch_of([stream[row] for row in rows]))
        assert [got[row] for row in rows] == list(answers([alone]).values())


def test_past_the_limit_a_new_key_is_rejected_and_a_stray_label_takes_no_place():
    engine, reading = keyed_engine(max_keys=2), {"x": 1}
    stream = [(b"stray", {"id": 1, "label": "y"})]
    stream += [(key, reading) for key in (b"a", b"b", b"c", b"a")]
    outcomes, rejected = engine.process(batch_of(stream))
    assert sorted(answers(outcomes)) == [1, 2, 4]
    assert rejected == [(3, "the key is new, and the limit of 2 keys is reached")]
    assert (list(engine.engines), engine.unmatched_labels) == ([b"a", b"b"], 1)
