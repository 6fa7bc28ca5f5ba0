"""The engine, from format 1 to format 2."""

from typing import Any


def upgrade_engine(engine: dict[str, Any], tree: dict[str, Any]) -> None:
    """The schema, the categories, the guard of times and the waiting records."""
