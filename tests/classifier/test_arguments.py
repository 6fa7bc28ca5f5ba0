"""An assignment takes effect or is refused, and `save` never writes what `load` refuses."""

import copy

import pytest

from nsda_stream import NSDAClassifier, dynamics
from nsda_stream.classifier import learner_of
from tests.stored import cases

CHANGES = pytest.mark.parametrize(
    ("name", "value"),
    [
        ("dynamics", dynamics.Adaptive(single_filter=True)),
        ("discriminant", "lda"),
        ("priors", {0: 0.999, 1: 0.001}),
        ("origin", -5),
        ("step", 2),
        ("lag", 3),
        ("smooth_every", 4),
        ("seed", 5),
    ],
)


def saved(model, folder):
    model.save(folder / "model")
    return (folder / "model").read_bytes()


def trained(model):
    cases.taught(model, "with times", range(30))
    return model


@CHANGES
def test_an_assignment_before_learning_takes_effect(name, value, tmp_path):
    model = NSDAClassifier()
    setattr(model, name, value)
    expected = trained(NSDAClassifier(**{name: value}))
    assert saved(trained(model), tmp_path) == saved(expected, tmp_path)
    assert learner_of(model).settings == learner_of(expected).settings


@CHANGES
def test_a_change_after_learning_is_refused(name, value, tmp_path):
    model = trained(NSDAClassifier())
    before = saved(model, tmp_path)
    setattr(model, name, getattr(model, name))
    with pytest.raises(AttributeError, match=f"{name} cannot change"):
        setattr(model, name, value)
    with pytest.raises(AttributeError, match=f"{name} cannot change"):
        model.clone({name: value}, include_attributes=True)
    assert getattr(model.clone({name: value}), name) == value
    assert saved(model, tmp_path) == saved(model.clone(include_attributes=True), tmp_path) == before


def test_a_wrong_assignment_is_refused_as_a_wrong_argument_is():
    model = NSDAClassifier()
    with pytest.raises(ValueError, match="lag must be at least 0"):
        model.lag = -1
    assert model.lag == 50


def test_changing_the_callers_dict_of_priors_changes_no_copy(tmp_path):
    priors = {0: 1.0, 1: 3.0}
    model = trained(NSDAClassifier(priors=priors))
    priors[0] = -1
    model.save(tmp_path / "model")
    for twin in (NSDAClassifier.load(tmp_path / "model"), copy.deepcopy(model)):
        assert twin.diagnostics()["priors"] == model.diagnostics()["priors"] == {0: 0.25, 1: 0.75}


def test_a_state_that_would_not_load_leaves_the_old_file(tmp_path):
    model = trained(NSDAClassifier())
    before = saved(model, tmp_path)
    learner_of(model).late_labels = -1
    with pytest.raises(ValueError, match=r"not saved .* late_labels must be"):
        model.save(tmp_path / "model")
    assert (tmp_path / "model").read_bytes() == before
