"""One model may be shared between threads, for everything."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from nsda_stream import NSDAClassifier
from tests.classifier.trackers import Written
from tests.streams import as_dicts, blobs, prequential


@pytest.fixture(autouse=True)
def switch_threads_often():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def side_by_side(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


def test_each_thread_gets_the_answers_for_its_own_rows():
    values, labels = blobs(rows=300, features=20)
    model, rows, frame = NSDAClassifier(), as_dicts(values), pd.DataFrame(as_dicts(values))
    prequential(model, rows, labels)
    jobs = [
        lambda: [model.predict_one(x) for x in rows * 30],
        lambda: [model.predict_proba_one(x) for x in rows[::-1] * 30],
        lambda: [model.predict_proba_many(frame).to_numpy().tolist() for _ in range(10)],
    ]
    assert side_by_side(*jobs) == [job() for job in jobs]


def test_rows_from_many_threads_each_take_one_step_with_their_own_values():
    model = NSDAClassifier(Written())
    model.learn_one({"a": 0.0}, 0)
    side_by_side(
        lambda: [model.learn_one({"a": 1.0}, 1) for _ in range(5000)],
        lambda: [model.observe_one({"a": 2.0}) for _ in range(5000)],
        lambda: [model.learn_many(pd.DataFrame({"a": [3.0] * 20}), [3] * 20) for _ in range(50)],
        lambda: [model.observe_many(pd.DataFrame({"a": [4.0] * 20})) for _ in range(50)],
    )
    entries = model.diagnostics()["entries"]
    assert [position for _, position, _ in entries] == list(range(12_001))
    assert len({(class_index, row) for class_index, _, row in entries}) == 5


def test_a_copy_made_during_learning_is_the_model_after_some_row(tmp_path):
    values, labels = blobs(rows=3000)
    rows, alone, shared = as_dicts(values), NSDAClassifier(lag=5), NSDAClassifier(lag=5)
    shared.learn_one(rows[0], labels[0])
    after = []
    for x, label in zip(rows, labels, strict=True):
        alone.learn_one(x, label)
        after.append(alone.predict_proba_one(rows[0]))

    def through_a_file(model):
        model.save(tmp_path / "model")
        return NSDAClassifier.load(tmp_path / "model")

    def copies(duplicate):
        return lambda: [duplicate(shared) for _ in range(8)]

    _, *twins = side_by_side(
        lambda: prequential(shared, rows[1:], labels[1:]),
        *map(copies, (copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), through_a_file)),
    )
    for twin in (twin for each in twins for twin in each):
        assert twin.predict_proba_one(rows[0]) == after[int(twin.smooth().times[-1])]
