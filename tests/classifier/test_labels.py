"""A model that the commands trained knows its classes however a program reads their labels."""

import pandas as pd
import pytest

from nsda_stream import NSDAClassifier, dynamics, snapshot
from nsda_stream.engine.core import Engine
from tests.engine.test_engine import feed


def typed(labels):
    return [(type(label), label) for label in labels]


def classes(model):
    return typed(model.predict_proba_one({"a": 0.0}))


def loaded(folder, texts, drift=None):
    engine = Engine(NSDAClassifier(drift, priors=dict.fromkeys([*texts, "new"], 1)))
    feed(engine, [{"a": 5 * (n % 2) + n / 40, "label": texts[n % 2]} for n in range(20)])
    snapshot.write(folder / "model", engine.tree())
    return NSDAClassifier.load(folder / "model")


@pytest.mark.parametrize("drift", [None, dynamics.Linear()])
@pytest.mark.parametrize(
    ("texts", "at_first", "values"),
    [
        (["1", "2"], [1, 2], [1, 2]),
        (["False", "True"], [False, True], [False, True]),
        (["0.5", "2.5"], ["0.5", "2.5"], [0.5, 2.5]),
        (["7", "other"], ["7", "other"], [7, "other"]),
    ],
)
def test_the_classes_take_the_form_that_is_taught(tmp_path, drift, texts, at_first, values):
    model = loaded(tmp_path, texts, drift)
    assert classes(model) == typed(at_first)
    model.learn_one({"a": 50.0}, "new")
    for form in (texts, values, texts):
        model.save(tmp_path / "again")
        model = NSDAClassifier.load(tmp_path / "again")
        model.learn_one({"a": 0.1}, form[0])
        assert classes(model) == typed([*form, "new"])
        assert model.predict_one({"a": 5.2}) == form[1]


def test_the_form_changes_no_probability(tmp_path):
    models, frame = [loaded(tmp_path, ["1", "2"]) for _ in range(2)], pd.DataFrame({"a": [0, 5, 1]})
    models[0].learn_many(frame, [1, 2, 1])
    models[1].learn_many(frame, ["1", 2, "1"])
    first, second = (model.predict_proba_many(frame) for model in models)
    assert (list(first), list(second)) == ([1, 2], ["1", "2"])
    assert first.to_numpy().tolist() == second.to_numpy().tolist()


def test_two_spellings_of_one_number_stay_two_classes(tmp_path):
    model = loaded(tmp_path, ["1", "01"])
    model.learn_one({"a": 0.0}, 1)
    assert classes(model) == typed([1, "01"])


def test_a_model_trained_in_python_keeps_a_number_apart_from_its_text(tmp_path):
    model = NSDAClassifier()
    model.learn_one({"a": 0.0}, "1")
    model.save(tmp_path / "model")
    model = NSDAClassifier.load(tmp_path / "model")
    model.learn_one({"a": 0.0}, 1)
    assert classes(model) == typed(["1", 1])
