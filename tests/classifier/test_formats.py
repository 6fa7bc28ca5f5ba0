"""What any release has stored must open in this one, whole."""

import json

import pytest

from nsda_stream import NSDAClassifier, snapshot
from nsda_stream.engine.core import Engine
from tests.classifier.format_fixture import FOLDER
from tests.engine.test_engine import feed


@pytest.mark.parametrize("version", range(1, snapshot.FORMAT_VERSION))
def test_a_snapshot_of_each_version_goes_on_as_it_did(version):
    path = FOLDER / f"format_{version}.nsda"
    then = json.loads(path.with_suffix(".json").read_text())
    assert snapshot.format_version(path.read_bytes()) == version
    assert len(NSDAClassifier.load(path).smooth().times) == 21

    engine = Engine.from_tree(snapshot.read(path), path.name, revisions=True)
    assert engine.waiting.get("held") is not None
    messages = feed(engine, then["records"])
    assert len(messages) == len(then["messages"]) > 10
    for message, expected in zip(messages, then["messages"], strict=True):
        assert (message.id, message.prediction) == (expected["id"], expected["prediction"])
        assert message.proba == pytest.approx(expected["proba"], abs=1e-6)
