"""`Adaptive`, from format 1 to format 2.

Format 1 knew its filters and experts by position, and format 2 lists their names.
"""

from typing import Any

import numpy as np

_FILTERS = {4: ["steady", "trend", "shared", "jumpy"], 1: ["single"]}  # by their number
_FIRST_QDA, _FIRST_OTHER = 4, 8
_OTHER_EXPERTS = ["neighbours", "centroids", "additive", "linear", "frequency", "recency"]

_NEW_EXPERTS = ["lasting categories", "recent categories"]
_NEW_BELIEFS = ["remembered_code", "code_relevance"]
_NEW_STATISTICS = [
    *("entry_key", "entry_uses", "entry_row", "entry_mean", "entry_certainty"),
    *("entries_lost", "must_grow", "rows_with_gaps"),
]
_NEW_WEIGHT_VAR = 1e-4


def upgrade_arguments(arguments: dict[str, Any]) -> None:
    """What `describe()` gave."""


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave."""
    tracker["statistics"] = tracker.pop("evidence")
    tracker["block"] = tracker["statistics"]["scatter"].shape[2]
    tracker["remembered_chunks"] = 62
    _name_filters_and_experts(tracker)
    for name in _NEW_EXPERTS:
        _add_expert(tracker, name)
    # None stands for a field's initial value.
    for part in ("beliefs", "frozen"):
        tracker[part] |= dict.fromkeys(_NEW_BELIEFS)
    tracker["statistics"] |= dict.fromkeys(_NEW_STATISTICS)


def _name_filters_and_experts(tracker: dict[str, Any]) -> None:
    filters, statistics = _FILTERS[len(tracker["beliefs"]["mean"])], tracker["statistics"]
    experts = dict(enumerate(f"{name} lda" for name in filters))
    experts |= dict(enumerate((f"{name} qda" for name in filters), _FIRST_QDA))
    experts |= dict(enumerate(_OTHER_EXPERTS, _FIRST_OTHER))
    tracker["filters"], tracker["experts"] = list(filters), list(experts.values())
    used = list(experts)
    statistics["weights"] = statistics["weights"][:, used]
    statistics["weight_cov"] = statistics["weight_cov"][:, used][:, :, used]


def _add_expert(tracker: dict[str, Any], name: str) -> None:
    """With a weight of zero, so that the model's answers stay until the expert earns one."""
    statistics = tracker["statistics"]
    tracker["experts"].append(name)
    statistics["weights"] = np.pad(statistics["weights"], [(0, 0), (0, 1)])
    statistics["weight_cov"] = np.pad(statistics["weight_cov"], [(0, 0), (0, 1), (0, 1)])
    statistics["weight_cov"][:, -1, -1] = _NEW_WEIGHT_VAR
