import copy
import enum
import io
import pickle
from dataclasses import dataclass

import pytest

from nsda_stream import NSDAClassifier, dynamics, snapshot
from nsda_stream.snapshot import migrations
from tests.classifier.trackers import Diary, Written
from tests.stored import cases

Level = enum.Enum("Level", "LOW HIGH")


class Token:
    """Equal only to itself."""


class Named(NSDAClassifier):
    def __init__(self, name, dynamics=None):
        super().__init__(dynamics, lag=7)
        self.name = name


class Unsaved(Diary):
    def state(self):
        raise NotImplementedError


@dataclass(frozen=True)
class NeverSaved(Written):
    def start(self, settings):
        return Unsaved()


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


either_way = pytest.mark.parametrize("duplicate", [through_pickle, copy.deepcopy])


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_pickle_names_no_inner_class_and_goes_on_exactly(name):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("nsda_stream") else [])
            return super().find_class(module, name)

    model = cases.new_model(name)
    cases.taught(model, name, range(40))
    twins = [Reader(io.BytesIO(pickle.dumps(model))).load(), copy.deepcopy(model)]
    assert named == {"NSDAClassifier"}
    expected = cases.taught(model, name, range(40, 70))
    for twin in twins:
        assert cases.taught(twin, name, range(40, 70)) == expected


def test_a_pickle_is_migrated_and_a_newer_one_asks_for_an_upgrade(monkeypatch):
    old, version = pickle.dumps(NSDAClassifier(lag=3)), snapshot.FORMAT_VERSION
    with monkeypatch.context() as newer:
        newer.setitem(migrations.STEPS, version, lambda tree: tree["settings"].update(lag=4))
        for module in (migrations, snapshot):
            newer.setattr(module, "FORMAT_VERSION", version + 1)
        assert pickle.loads(old).lag == 4
        new = pickle.dumps(NSDAClassifier())
    with pytest.raises(ValueError, match="upgrade nsda-stream"):
        pickle.loads(new)


@either_way
@pytest.mark.parametrize("kind", ["adaptive", "linear", "nonlinear"])
def test_any_hashable_label_or_name_is_kept(duplicate, kind):
    labels = [Level.LOW, frozenset({1}), b"x", ("a", None), Token()]
    noise = dict.fromkeys(labels, 0.5)
    drift = {
        "adaptive": None,
        "linear": dynamics.Linear(R=noise),
        "nonlinear": dynamics.Nonlinear(transition=cases.sway, Q=0.1, R=noise, particles=20),
    }[kind]
    model = NSDAClassifier(drift, priors=dict.fromkeys(labels, 1))
    for place, label in enumerate(labels * 3):
        model.learn_one({Level.HIGH: place % 5 + place / 50}, label)
    twin, twins_labels = duplicate((model, labels))
    proba = twin.predict_proba_one({Level.HIGH: 1})
    assert list(proba) == twins_labels
    assert list(proba.values()) == list(model.predict_proba_one({Level.HIGH: 1}).values())


def test_a_deep_copy_keeps_a_function_that_pickle_cannot():
    model = NSDAClassifier(dynamics.Nonlinear(transition=lambda z, k: z, Q=0.1, R=1, particles=20))
    model.learn_one({"a": 1.0}, 0)
    assert copy.deepcopy(model).dynamics.transition is model.dynamics.transition


@either_way
def test_a_subclass_and_a_tracker_that_has_no_snapshot_are_kept(duplicate):
    model = Named("pump", NeverSaved())
    model.learn_one({"a": 1.0}, 0)
    twin = duplicate(model)
    twin.learn_one({"a": 2.0}, 0)
    assert (type(twin), twin.name, twin.lag, twin.dynamics) == (Named, "pump", 7, NeverSaved())
    assert [len(each.diagnostics()["entries"]) for each in (model, twin)] == [1, 2]


def test_a_subclass_is_saved_with_its_own_arguments(tmp_path):
    class Sited(NSDAClassifier):
        def __init__(self, dynamics=None, site="nowhere"):
            super().__init__(dynamics, lag=7)
            self.site = site

    model = Sited(site="north")
    cases.taught(model, "adaptive", range(20))
    model.save(tmp_path / "model")
    assert Sited.load(tmp_path / "model").site == "north"
