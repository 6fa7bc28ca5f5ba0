"""What `discriminant` and `priors` do, and what each kind of stream needs."""

import numpy as np
import pytest

from nsda_stream import NSDAClassifier
from tests.streams import accuracy, as_dicts, blobs, prequential


def score(values, labels, **arguments):
    half = len(labels) // 2
    answers = prequential(NSDAClassifier(**arguments), values, labels)
    return accuracy(answers[half:], labels[half:])


def test_only_qda_tells_apart_classes_that_differ_in_spread():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=2000)
    values = rng.normal(size=(2000, 4)) * (1 + 4 * labels[:, None])
    assert score(values, labels.tolist(), discriminant="lda") < 0.7
    assert score(values, labels.tolist(), discriminant="qda") > 0.93
    assert score(values, labels.tolist()) > 0.93


def test_classes_far_from_gaussian():
    values = np.random.default_rng(0).uniform(0, 3, size=(3000, 2))
    chessboard = (values.astype(int).sum(axis=1) % 2).tolist()
    assert score(values, chessboard) > 0.9


def test_noise_features_fade():
    values = np.random.default_rng(0).uniform(-1, 1, size=(4000, 12))
    assert score(values, (values[:, 0] * values[:, 1] > 0).tolist()) > 0.92


def test_a_cycle_of_labels_is_not_exploited():
    values = np.random.default_rng(0).normal(size=(3000, 2))
    assert score(values, [index % 3 for index in range(3000)]) < 0.4


@pytest.mark.parametrize("discriminant", ["auto", "lda", "qda"])
def test_priors_move_the_boundary_as_bayes_says(discriminant):
    rng = np.random.default_rng(0)
    labels = (rng.random(5000) < 0.1).astype(int)
    rows = as_dicts(rng.normal(size=(5000, 1)) + 2 * labels[:, None])

    def midway(priors):
        model = NSDAClassifier(discriminant=discriminant, priors=priors)
        answers = []
        for x, label in zip(rows, labels.tolist(), strict=True):
            model.learn_one(x, label)
            answers.append(model.predict_proba_one({"x0": 1.0}).get(1, 0))
        return np.mean(answers[2500:])

    assert midway(None) == pytest.approx(0.1, abs=0.04)
    assert midway("uniform") == pytest.approx(0.5, abs=0.1)
    assert midway({0: 1, 1: 9}) == pytest.approx(0.9, abs=0.06)


def test_tracked_priors_follow_a_change():
    rng = np.random.default_rng(0)
    model = NSDAClassifier()
    for share in (0.1, 0.9):
        for label in (rng.random(6000) < share).tolist():
            model.learn_one({"noise": rng.normal()}, label)
        assert model.diagnostics()["priors"][True] == pytest.approx(share, abs=0.06)


def test_probabilities_are_calibrated():
    values, labels = blobs(rows=6000, apart=1.5, drift=0.005)
    answers = prequential(NSDAClassifier(), values, labels)[500:]
    sureness = np.mean([max(proba.values()) for proba in answers])
    assert sureness == pytest.approx(accuracy(answers, labels[500:]), abs=0.025)


def test_a_weight_counts_as_that_many_rows():
    light, heavy = NSDAClassifier(), NSDAClassifier()
    for model, weight in ((light, 1), (heavy, 9)):
        model.learn_one({"a": 0.0}, "only")
        model.learn_one({"a": 10.0}, "only", w=weight)
    assert light.smooth().mean["only"][-1, 0] == pytest.approx(5, abs=0.2)
    assert heavy.smooth().mean["only"][-1, 0] == pytest.approx(9, abs=0.2)
