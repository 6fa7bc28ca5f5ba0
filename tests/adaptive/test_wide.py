"""Wide streams: smaller blocks and a shorter memory, which a model takes on as it widens."""

import copy

import numpy as np
import pytest

from nsda_stream import NSDAClassifier
from nsda_stream.classifier import learner_of
from nsda_stream.dynamics.adaptive import PoolTracker
from nsda_stream.dynamics.adaptive.budget import Budget, budget_for
from nsda_stream.dynamics.adaptive.past import sample_noise
from nsda_stream.dynamics.adaptive.recipe import FULL
from nsda_stream.dynamics.protocol import Settings
from tests.streams import prequential


def twins(rows, features):
    """Feature 87 is feature 86, moved along by the class."""
    rng = np.random.default_rng(0)
    values, labels = rng.normal(size=(rows, features)), rng.integers(2, size=rows)
    labels[:2] = 0, 1
    values[:, 87] = values[:, 86] + 2 * labels + 0.03 * rng.normal(size=rows)
    return values, labels.tolist()


def correlation(model, first, second):
    """Under the steady filter's pooled covariance."""
    noise = sample_noise(learner_of(model).tracker._layout)[0]
    return abs(noise[first, second]) / np.sqrt(noise[first, first] * noise[second, second])


def test_a_model_keeps_its_correlations_as_it_widens_through_every_budget():
    values, labels = twins(820, 600)
    model, start = NSDAClassifier(), 0
    for width, stop in ((88, 700), (120, 730), (250, 760), (500, 790), (600, 820)):
        rows = [dict(enumerate(row)) for row in values[start:stop, :width].tolist()]
        prequential(model, rows, labels[start:stop])
        assert learner_of(model).tracker._layout.budget == budget_for(width, heads_only=False)
        assert correlation(model, 86, 87) > 0.8 > 0.2 > correlation(model, 85, 87)
        assert copy.deepcopy(model).predict_proba_one(rows[0]) == model.predict_proba_one(rows[0])
        start = stop


@pytest.mark.parametrize(("features", "block"), [(200, 200), (520, 32)])
def test_a_stored_model_keeps_its_own_budget(features, block):
    values, labels = twins(130, features)
    stored = PoolTracker(FULL, Settings(), features, (0, 1), budget=Budget(block, 62))
    for index in range(100):
        stored.learn(values[index], labels[index], float(index), 1.0)
    opened = PoolTracker(FULL, Settings()).widened(tuple(range(features)), (0, 1))
    opened.restore(stored.state())
    opened = opened.widened(tuple(range(features)), (0, 1))
    for index in range(100, 130):
        row, position = values[index], float(index)
        assert opened.predict(row, position).tolist() == stored.predict(row, position).tolist()
        for tracker in (opened, stored):
            tracker.learn(row, labels[index], position, 1.0)


@pytest.mark.parametrize(("discriminant", "is_whole"), [("auto", False), ("lda", True)])
def test_a_named_discriminant_keeps_whole_covariances(discriminant, is_whole):
    values, labels = twins(400, 200)
    values[:, [0, 86]] = values[:, [86, 0]]
    model = NSDAClassifier(discriminant=discriminant)
    prequential(model, [dict(enumerate(row)) for row in values.tolist()], labels)
    assert (correlation(model, 0, 87) > 0.5) == is_whole
