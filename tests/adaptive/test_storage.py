"""The stored tree: everything is found by name, and nothing may be missing or out of range."""

import copy

import numpy as np
import pytest

from nsda_stream.dynamics.adaptive import PoolTracker
from nsda_stream.dynamics.adaptive.recipe import FULL
from nsda_stream.dynamics.protocol import Settings
from tests.streams import blobs

VALUES, LABELS = blobs(rows=260, apart=1.5)
NAMES, CLASSES = tuple(range(VALUES.shape[1])), tuple(dict.fromkeys(LABELS))


def carry_on(tracker, rows):
    answers = []
    for index in rows:
        answers.append(tracker.predict(VALUES[index], float(index)).copy())
        tracker.learn(VALUES[index], CLASSES.index(LABELS[index]), float(index), 1.0)
    return np.array(answers)


def restored(tree, recipe=FULL):
    tracker = PoolTracker(recipe, Settings()).widened(NAMES, CLASSES)
    tracker.restore(tree)
    return tracker


@pytest.fixture
def tree():
    tracker = PoolTracker(FULL, Settings()).widened(NAMES, CLASSES)
    carry_on(tracker, range(200))
    return copy.deepcopy(tracker.state())


def test_filters_are_found_by_name_when_the_code_reorders_them(tree):
    steady, trend, shared, jumpy = FULL.members
    reordered = FULL._replace(members=(trend, steady, jumpy, shared))
    ours, theirs = restored(tree), restored(tree, reordered)
    assert theirs.diagnostics() == ours.diagnostics()
    rows = range(200, 260)
    np.testing.assert_allclose(carry_on(theirs, rows), carry_on(ours, rows), atol=1e-9)


def test_experts_are_found_by_name(tree):
    expected = carry_on(restored(tree), range(200, 260))
    statistics = tree["statistics"]
    tree["experts"].reverse()
    statistics["weights"] = statistics["weights"][:, ::-1]
    statistics["weight_cov"] = statistics["weight_cov"][:, ::-1, ::-1]
    np.testing.assert_array_equal(carry_on(restored(tree), range(200, 260)), expected)


def test_what_a_tree_lacks_is_named(tree):
    with pytest.raises(ValueError, match=r"experts lack \['recency'\]"):
        restored(tree | {"experts": [name for name in tree["experts"] if name != "recency"]})
    del tree["beliefs"]["relevance"]
    with pytest.raises(ValueError, match=r"beliefs lack \['relevance'\]"):
        restored(tree)


def test_a_field_stored_as_none_starts_at_its_initial_value(tree):
    assert (tree["beliefs"]["relevance"] != 1).any()
    tree["beliefs"]["relevance"] = None
    assert (restored(tree).state()["beliefs"]["relevance"] == 1).all()


@pytest.mark.parametrize(
    ("part", "name", "spoil"),
    [
        ("beliefs", "mean", lambda mean: mean[:, :1]),
        ("beliefs", "mean", lambda mean: mean * np.nan),
        ("beliefs", "variance", lambda variance: -variance),
        ("beliefs", "classes", lambda _: 0),
        ("beliefs", "chunk_class", lambda classes: classes + 3),
        ("beliefs", "chunk_class", lambda classes: classes + 0.5),
        ("beliefs", "unborn", lambda unborn: unborn * 0),
        ("frozen", "chunks_used", lambda _: 10**6),
        ("statistics", "rows", lambda _: -1),
        ("statistics", "open_slots", lambda slots: slots - 9),
        ("statistics", "latest", lambda _: np.inf),
        ("statistics", "unheard_of", lambda _: 1.0),
    ],
)
def test_a_spoiled_field_is_refused(tree, part, name, spoil):
    tree[part][name] = spoil(tree[part].get(name))
    with pytest.raises(ValueError, match=name if name != "unborn" else "marked as seen"):
        restored(tree)
