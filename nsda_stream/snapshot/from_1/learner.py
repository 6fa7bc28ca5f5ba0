"""The classifier's settings and the learner, from format 1 to format 2."""

from typing import Any


def upgrade_settings(settings: dict[str, Any]) -> None:
    """The classifier's arguments."""
    settings |= {"categorical": None, "absent": "missing"}


def upgrade_model(model: dict[str, Any], tree: dict[str, Any]) -> None:
    """The names and the clock."""
    model["spellings"], model["observed"] = [], None
    model |= {"categories": [], "categorical": [], "token_room": 0}
