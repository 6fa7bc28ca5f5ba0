"""`Nonlinear`, from format 1 to format 2."""

from typing import Any

from nsda_stream.snapshot.from_1.priors import upgrade_priors


def upgrade_arguments(arguments: dict[str, Any]) -> None:
    """What `describe()` gave."""


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave."""
    upgrade_priors(tracker["priors"])
