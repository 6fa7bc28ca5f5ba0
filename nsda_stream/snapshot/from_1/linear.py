"""`Linear`, from format 1 to format 2."""

from typing import Any


def upgrade_arguments(arguments: dict[str, Any]) -> None:
    """What `describe()` gave."""


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave."""
