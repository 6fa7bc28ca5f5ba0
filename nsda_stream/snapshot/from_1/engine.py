"""The engine, from format 1 to format 2."""

from typing import Any


def upgrade_engine(engine: dict[str, Any], tree: dict[str, Any]) -> None:
    """An engine of format 1 observed nothing, and let no label wait for its record."""
    lesson = engine.pop("leap_lesson")
    engine["deferred"] = lesson and dict(zip(("features", "label", "stamp"), lesson, strict=True))
    engine["observes"] = False
    engine["is_text"] = None  # it keeps its one-hot columns
    engine["records_since_label"] = 0
    engine["counts"]["early_labels"] = 0
    engine["joiner"] = {"early": {}, "settled": [], "label_fields": []}
    for record in engine["waiting"]["records"]:
        record += [False, None]  # not observed, and with no text for the model
