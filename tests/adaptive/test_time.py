import copy
import datetime as dt

import numpy as np
import pytest

from nsda_stream import NSDAClassifier
from tests.streams import accuracy, as_dicts, blobs, largest_difference, prequential

START = dt.datetime(2026, 3, 1, tzinfo=dt.UTC)


def uneven_times(rows, seed=0):
    return np.cumsum(np.random.default_rng(seed).choice([0, 1, 1, 2, 40], size=rows)).tolist()


def travelling(rows, speed, **arguments):
    """Two classes, 4 apart, that move along their own axis."""
    rng = np.random.default_rng(0)
    model, labels = NSDAClassifier(**arguments), rng.integers(2, size=rows).tolist()
    for t, label in enumerate(labels):
        model.learn_one({"a": rng.normal(4 * label + speed * t, 0.5)}, label, t=t)
    return model


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t * 1e-9,
        lambda t: 1_700_000_000_000 + 60_000 * t,
        lambda t: START + dt.timedelta(minutes=t),
        lambda t: np.datetime64("2026-03-01") + np.timedelta64(t, "D"),
    ],
)
def test_the_unit_of_time_does_not_matter(convert):
    values, labels = blobs(drift=0.02)
    times = uneven_times(len(values))
    plain = prequential(NSDAClassifier(), values, labels, times)
    converted = prequential(NSDAClassifier(), values, labels, [convert(t) for t in times])
    assert largest_difference(plain, converted) < 1e-7


@pytest.mark.parametrize("rows_a_tick", [1, 100, 10_000])
def test_even_times_however_coarse_equal_no_times(rows_a_tick):
    values, labels = blobs(drift=0.02)
    times = [5 * (index // rows_a_tick) for index in range(len(values))]
    assert prequential(NSDAClassifier(), values, labels, times) == prequential(
        NSDAClassifier(), values, labels
    )


@pytest.mark.parametrize("pattern", ["poisson", "bursts", "jumbled"])
def test_times_that_say_nothing_cost_no_accuracy(pattern):
    values, labels = blobs(rows=3000, drift=0.03)
    rng = np.random.default_rng(0)
    times = {
        "poisson": np.cumsum(rng.exponential(size=3000)),
        "bursts": np.cumsum(np.where(np.arange(3000) % 50, 0.001, 60)),
        "jumbled": np.arange(3000) + rng.uniform(0, 8, size=3000),
    }[pattern].tolist()
    without = accuracy(prequential(NSDAClassifier(), values, labels), labels)
    assert accuracy(prequential(NSDAClassifier(), values, labels, times), labels) > without - 0.01


def test_uncertainty_grows_over_a_gap():
    model = travelling(600, 0.0)
    sureness = [model.predict_proba_one({"a": 3.0}, t=t)[1] for t in (600, 1600, 9000)]
    assert sureness[0] > sureness[1] > sureness[2] > 0.5


def test_a_future_time_forecasts():
    model = travelling(1500, 0.05)
    where_class_0_will_be = {"a": 0.05 * 1580}
    assert model.predict_one(where_class_0_will_be, t=1500) == 1
    assert model.predict_one(where_class_0_will_be, t=1580) == 0


@pytest.mark.parametrize(("lag", "t"), [(100, 1420), (None, 700)])
def test_a_past_time_gets_the_rule_of_that_time(lag, t):
    model = travelling(1500, 0.05, lag=lag)
    where_class_1_was = {"a": 4 + 0.05 * t}
    assert model.predict_one(where_class_1_was) == 0
    assert model.predict_one(where_class_1_was, t=t) == 1
    assert model.predict_one({"a": 0.05 * t}, t=t + 0.5) == 0


def test_a_time_older_than_the_lag_is_an_error_to_ask_and_counted_to_learn():
    model = travelling(200, 0.0, lag=20)
    assert model.predict_one({"a": 4.0}, t=179) == 1
    with pytest.raises(ValueError, match=r"t=178.* older than .*179.* lag"):
        model.predict_one({"a": 4.0}, t=178)
    model.learn_one({"a": 4.0}, 1, t=3)
    assert model.diagnostics()["late_labels"] == 1


def test_the_path_follows_the_truth_within_its_uncertainty():
    path = travelling(1500, 0.05, lag=300).smooth()
    assert path.times.tolist() == list(range(1199, 1500))
    assert path.features == ["a"]
    for label in (0, 1):
        error = path.mean[label][:, 0] - (4 * label + 0.05 * path.times)
        assert np.abs(error).mean() < 0.2
        assert (np.abs(error) < 3 * np.sqrt(path.cov[label][:, 0, 0])).mean() > 0.95
        assert path.cov[label].max() < 0.25


@pytest.mark.parametrize("jump", [15, 1e4])
def test_a_jump_does_not_rewrite_the_past(jump):
    values, labels = blobs(rows=1000, apart=6)
    before = values[:900][np.array(labels[:900]) == 0].mean(axis=0)
    values[900:] += jump
    model = NSDAClassifier(lag=300)
    prequential(model, values, labels)
    answers = [model.predict_proba_one(as_dicts(values[[t]])[0], t=t) for t in range(720, 880)]
    assert accuracy(answers, labels[720:880]) > 0.97
    np.testing.assert_allclose(model.smooth().mean[0][[0, -1]], [before, before + jump], atol=1)


def test_asking_changes_no_later_answer():
    values, labels = blobs(drift=0.02)
    times = uneven_times(len(values))
    quiet, asked = NSDAClassifier(), NSDAClassifier()
    for x, label, t in zip(as_dicts(values), labels, times, strict=True):
        asked.predict_one(x, t=t)
        if t % 3 == 0:
            asked.predict_one(x | {"unknown": 1.0}, t=t + 500)
        if t % 7 == 0:
            asked.predict_one({"x0": 1.0}, t=max([t - 2, *asked.smooth().times[:1]]))
        asked.learn_one(x, label, t=t)
        quiet.learn_one(x, label, t=t)
    assert prequential(asked, values, labels) == prequential(quiet, values, labels)


@pytest.mark.parametrize("wrong", [[0], [1], [2], [500], [400, 500]])
@pytest.mark.parametrize("ahead", [100, 900, 10**9])
def test_one_time_far_ahead_does_not_stop_the_model(wrong, ahead):
    values, labels = blobs(rows=1500, drift=0.05, apart=5)
    times = list(range(1500))
    for row in wrong:
        times[row] += ahead
    answers = prequential(NSDAClassifier(), values, labels, times)
    assert accuracy(answers[550:], labels[550:]) > 0.95


def test_weights_for_far_rows_distrust_what_only_helps_near_ones():
    rng = np.random.default_rng(0)
    labels = np.repeat(rng.integers(2, size=600), 10).tolist()
    model = NSDAClassifier()
    for t, label in enumerate(labels):
        model.learn_one({"noise": rng.normal()}, label, t=t)
    model = copy.deepcopy(model)
    assert model.predict_proba_one({"noise": 0.0}, t=6000)[labels[-1]] > 0.85
    assert model.predict_proba_one({"noise": 0.0}, t=6050)[labels[-1]] < 0.65
