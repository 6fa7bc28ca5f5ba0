"""Rows that leave their zeros out."""

import copy

import numpy as np
import pandas as pd
import pytest
from river import feature_extraction, preprocessing

from nsda_stream import NSDAClassifier, dynamics
from nsda_stream.classifier import learner_of
from tests.streams import accuracy, as_dicts, blobs, prequential


def messages(rows, vocabulary=30_000, seed=0):
    """Words by Zipf's law. One in five is from a topic's own 300, none of which is common."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=rows)
    words = (vocabulary ** rng.random((rows, 30))).astype(int)
    words[:, :6] = 1000 + 300 * labels[:, None] + rng.integers(300, size=(rows, 6))
    lengths = rng.integers(10, 31, size=rows)
    texts = [
        " ".join(f"w{word}" for word in row[:n]) for row, n in zip(words, lengths, strict=True)
    ]
    return texts, labels.tolist()


def encoded(encoder, rows):
    result = []
    for x in rows:
        encoder.learn_one(x)
        result.append(encoder.transform_one(x))
    return result


@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize("sites", [6, 300])
def test_one_hot_columns_without_their_zeros(absent, sites):
    site = np.random.default_rng(0).integers(sites, size=3000).tolist()
    rows = encoded(preprocessing.OneHotEncoder(drop_zeros=True), [{"site": s} for s in site])
    labels, settled = [s % 2 for s in site], 50 + 6 * sites
    answers = prequential(NSDAClassifier(absent=absent), rows, labels)
    assert accuracy(answers[settled:], labels[settled:]) > 0.97


@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize(
    "encoder",
    [
        feature_extraction.BagOfWords(),
        feature_extraction.TFIDF(),
        feature_extraction.BagOfWords() | preprocessing.FeatureHasher(seed=0),
    ],
    ids=["counts", "tfidf", "hashed"],
)
def test_a_large_vocabulary_is_learned_in_few_columns(encoder, absent):
    texts, labels = messages(2000)
    rows, model = encoded(encoder.clone(), texts), NSDAClassifier(absent=absent)
    assert len({name for x in rows for name in x}) > 5000
    assert accuracy(prequential(model, rows, labels)[1000:], labels[1000:]) > 0.95
    assert len(model.smooth().features) < 64


def test_a_flag_among_numbers_says_everything_by_being_there():
    values, _ = blobs(rows=1000)
    labels = (np.random.default_rng(1).random(1000) < 0.3).tolist()
    rows = [x | ({"promo": 1} if y else {}) for x, y in zip(as_dicts(values), labels, strict=True)]
    assert accuracy(prequential(NSDAClassifier(), rows, labels)[200:], labels[200:]) > 0.98


def test_devices_that_take_turns_keep_a_column_for_each_sensor():
    rng, model = np.random.default_rng(0), NSDAClassifier()
    for device in range(5):
        model.learn_one({(device, n): int(rng.integers(2, 99)) for n in range(20)}, device % 2)
    assert len(model.smooth().features) == 100


def test_a_dense_stream_with_few_gaps_runs_no_category_expert():
    values, labels = blobs(rows=1000)
    values[100::20, 0] = np.nan
    model = NSDAClassifier()
    prequential(model, values, labels)
    assert not [name for name in model.diagnostics()["weights"] if "categories" in name]


@pytest.mark.parametrize("drift", [None, dynamics.Linear(Q=0.01, R=1.0, learn=())])
def test_an_absent_key_is_a_zero_and_none_is_still_missing(drift):
    values, labels = blobs(rows=60)
    values[1:][np.random.default_rng(1).random((59, values.shape[1])) < 0.5] = 0
    dense = as_dicts(values)
    sparse = [{name: value for name, value in x.items() if value} for x in dense]
    plain, model = NSDAClassifier(drift), NSDAClassifier(drift, absent="zero")
    assert prequential(model, sparse, labels) == prequential(plain, dense, labels)
    x = dense[0] | {"x0": None}
    assert model.predict_proba_one(x) == plain.predict_proba_one(x)
    lacking = model.predict_proba_many(pd.DataFrame([dense[0]]).drop(columns="x0"))
    assert lacking.iloc[0].to_dict() == plain.predict_proba_one(dense[0] | {"x0": 0})


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_tokens_survive_frames_and_copies_and_any_order_of_keys(absent):
    texts, labels = messages(120)
    texts[100] = " ".join(f"long{n}" for n in range(3000))
    rows = encoded(feature_extraction.BagOfWords(), texts)
    frame = pd.DataFrame(rows).fillna(0 if absent == "zero" else np.nan)
    one, many = NSDAClassifier(absent=absent), NSDAClassifier(absent=absent)
    prequential(one, [dict(reversed(x.items())) for x in rows], labels)
    many.learn_many(frame[:60], labels[:60])
    assert learner_of(many).features.token_room
    many = copy.deepcopy(many)
    many.learn_many(frame[60:], labels[60:])
    expected = [list(one.predict_proba_one(x).values()) for x in rows[95:105]]
    assert many.predict_proba_many(frame[95:105]).to_numpy().tolist() == expected
