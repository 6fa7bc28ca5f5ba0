"""The step from format 1 to format 2, with one file for each part of the tree.

Each function edits its part in place, and may read the whole tree. A step describes two formats
that never change, so it spells out its names and shapes and imports none from the model's code.

The seed of a keyed service and the packed engine of each key are whole snapshots with a version
of their own. They pass through here one by one, as they are decoded.
"""

from typing import Any

from nsda_stream.snapshot.from_1 import adaptive, engine, keyed, learner, linear, nonlinear

_DYNAMICS = {"adaptive": adaptive, "linear": linear, "nonlinear": nonlinear}


def upgrade(tree: dict[str, Any]) -> None:
    """Convert the parts from the outside in, so that each sees the parts below it in format 1."""
    if "rules" in tree:
        keyed.upgrade_rules(tree["rules"], tree)
    if "keyed" in tree:
        keyed.upgrade_keys(tree["keyed"], tree)
    if "engine" in tree:
        engine.upgrade_engine(tree["engine"], tree)
    dynamics = _DYNAMICS.get(tree["settings"]["dynamics"]["kind"])  # a user's own keeps its state
    if dynamics and "model" in tree and tree["model"]["tracker"] is not None:
        dynamics.upgrade_tracker(tree["model"]["tracker"], tree)
    if "model" in tree:
        learner.upgrade_model(tree["model"], tree)
    learner.upgrade_settings(tree["settings"])
