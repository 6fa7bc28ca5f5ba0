import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsda_stream import NSDAClassifier
from tests.streams import as_dicts, blobs

libraries = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def frame(library, values):
    return library.DataFrame({f"x{column}": each for column, each in enumerate(values.T)})


@given(
    library=st.sampled_from([pd, pl]),
    seed=st.integers(0, 1000),
    cuts=st.lists(st.integers(0, 300), max_size=4),
    clock=st.sampled_from(["none", "numbers", "dates"]),
    lag=st.sampled_from([0, 20, None]),
)
def test_batches_equal_the_row_loop_bit_for_bit(library, seed, cuts, clock, lag):
    rng = np.random.default_rng(seed)
    values, labels = blobs(rows=300, classes=4, drift=0.02, seed=seed)
    values[rng.random(values.shape) < 0.1] = np.nan
    values[: rng.integers(200), 2] = np.nan
    values[rng.integers(5), 0] = 1e12
    labels[250] = 9
    weights = rng.choice([1.0, 2.0, 0.0], size=300).tolist()
    times = (np.arange(300) + rng.integers(30, size=300)).tolist()
    if clock == "dates":
        times = [dt.datetime(2026, 1, 1) + dt.timedelta(seconds=t) for t in times]
    one, many = NSDAClassifier(lag=lag), NSDAClassifier(lag=lag)
    for index, x in enumerate(as_dicts(values)):
        one.learn_one(
            x, labels[index], t=None if clock == "none" else times[index], w=weights[index]
        )
    bounds = [0, *sorted(cuts), 300]
    for rows in map(slice, bounds, bounds[1:]):
        t = None if clock == "none" else library.Series(times[rows])
        many.learn_many(
            frame(library, values[rows]), library.Series(labels[rows]), t=t, w=weights[rows]
        )

    expected = [one.predict_proba_one(x) for x in as_dicts(values[:20])]
    proba = many.predict_proba_many(frame(library, values[:20]))
    assert proba.to_numpy().tolist() == [list(each.values()) for each in expected]
    assert [str(label) for label in proba.columns] == [str(label) for label in expected[0]]
    best = many.predict_many(frame(library, values[:20])).to_list()
    assert best == [max(each, key=each.get) for each in expected]
    assert many.diagnostics() == one.diagnostics()


@libraries
def test_each_row_is_answered_for_its_own_time(library):
    values, labels = blobs(rows=100, drift=0.05)
    model = NSDAClassifier()
    model.learn_many(frame(library, values), labels, t=np.arange(100))
    times = [60, 99, 100, 400]
    proba = model.predict_proba_many(frame(library, values[:4]), t=times).to_numpy()
    for row, x, t in zip(proba, as_dicts(values[:4]), times, strict=True):
        assert row.tolist() == list(model.predict_proba_one(x, t=t).values())
    with pytest.raises(ValueError, match=r"row 1: t=3.* older"):
        model.predict_many(frame(library, values[:2]), t=[99, 3])


def test_pandas_keeps_its_index_and_any_label():
    table = pd.DataFrame({"a": [0, 0.1, 9, 9.1], 5: [True, False, True, False]}, index=list("wxyz"))
    model = NSDAClassifier()
    assert model.predict_proba_many(table).shape == (4, 0)
    assert model.predict_many(table).tolist() == [None] * 4
    labels = pd.Series([("low", 1), ("low", 1), 2, 2])
    model.learn_many(table, labels)
    assert model.predict_many(table).to_dict() == dict(zip("wxyz", labels, strict=True))
    assert model.predict_proba_many(table).columns.tolist() == [("low", 1), 2]


def test_nulls_of_every_dtype_are_missing_values():
    tables = [
        pd.DataFrame({"a": [1.0, np.nan, 3.0], "b": [1.0, 0.0, np.nan]}),
        pd.DataFrame({"a": pd.array([1, None, 3], "Int64"), "b": pd.array([True, False, None])}),
        pd.DataFrame({"b": [True, False, None], "a": [1, pd.NA, 3], "c": [None] * 3}, dtype=object),
        pl.DataFrame({"a": [1, None, 3], "b": [True, False, None], "c": [None] * 3}),
    ]
    answers = []
    for table in tables:
        model = NSDAClassifier()
        model.learn_many(table, ["p", "q", "r"])
        answers.append(model.predict_proba_many(table).to_numpy().tolist())
    assert answers[1:] == answers[:1] * 3


@libraries
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"X": {"a": [1.0, 2.0, np.inf]}}, "row 2: feature 'a' is infinite"),
        ({"X": {"a": [1.0, 2.0, 3.0], "b": [None, "1.5", None]}}, "row 1: .*'b'.*converters"),
        ({"y": ["p", None, "q"]}, "row 1: the label is missing"),
        ({"y": ["p", "q", "no prior"]}, "row 2: priors has no entry"),
        ({"y": ["p"]}, "y has 1 entries, but X has 3 rows"),
        ({"t": [1, 2, "x"]}, "row 2: t must be"),
        ({"w": [1, -1, 1]}, "row 1: w must be"),
    ],
)
def test_a_batch_with_a_refused_row_is_not_learned_at_all(library, change, words):
    model = NSDAClassifier(priors={"p": 1, "q": 1})
    model.learn_one({"a": 0.0}, "p")
    before = pickle.dumps(model)
    arguments = {"X": {"a": [1.0, 2.0, 3.0]}, "y": ["p", "q", "p"]} | change
    with pytest.raises((ValueError, TypeError), match=words):
        model.learn_many(library.DataFrame(arguments.pop("X")), **arguments)
    assert pickle.dumps(model) == before
