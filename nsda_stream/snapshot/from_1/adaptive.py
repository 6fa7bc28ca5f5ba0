"""`Adaptive`, from format 1 to format 2.

Format 1 knew its filters and experts by position, and format 2 lists their names.
"""

from typing import Any

import numpy as np

_FILTERS = {4: ["steady", "trend", "shared", "jumpy"], 1: ["single"]}  # by their number
_FIRST_QDA, _FIRST_OTHER = 4, 8
_OTHER_EXPERTS = ["neighbours", "centroids", "additive", "linear", "frequency", "recency"]

_NEW_EXPERTS = ["lasting categories", "recent categories"]
_DORMANT_EXPERTS = ["network", "contrasts"]  # until a row is observed, so that the answers stay
_NEW_BELIEFS = [
    *("remembered_code", "code_relevance", "hidden_weight", "hidden_bias", "output_weight"),
    *("output_bias", "linear_weight", "contrast_weight", "contrast_bias"),
    *("followed_rows", "followed_share", "components_used", "component", "component_vacant"),
    *("component_mass", "component_rows", "component_variance", "class_gain", "gain_sensitivity"),
    *("class_velocity", "shared_velocity", "bound_slack"),
]
_NEW_STATISTICS = [
    *("entry_key", "entry_uses", "entry_row", "entry_mean", "entry_certainty"),
    *("entries_lost", "must_grow", "rows_with_gaps", "observed_rows", "last_draw", "last_class"),
    *("is_counter", "counter_moves", "counter_first", "counter_last", "counter_path"),
    *("network_rows", "reservoir_used", "reservoir", "reservoir_class", "reservoir_weight"),
    *("reservoir_count", "baseline", "baseline_rows", "contrast_deviation", "contrast_errors"),
    *("late_labels", "lateness", "overtaken", "labelled_share", "answered_share"),
    *("alignment_strength", "alignment_var", "pending_alignment"),
    *("blind_brier", "follower_brier", "base_rate_brier", "advantage"),
    *("judged_horizon", "shortfall", "misfit", "last_innovation", "innovation_products"),
    *("innovation_squares", "innovation_rows", "drifted", "watched_rows", "watched_input"),
    *("watched_doubt", "pending_used", "pending_position", "pending_key", "pending_step"),
    *("pending_horizon", "pending_leap", "pending_classes", "pending_followed"),
    *("pending_opinions", "pending_contrast", "label_gap", "next_trial", "freezes"),
    *("newest_held", "newest_evicted", "found_share", "pending_numbers", "pending_categories"),
    *("counted_labels", "last_trial_class", "trial_repeats", "counter_rises"),
]
_NEW_WEIGHT_VAR = 1e-4


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave."""
    tracker["statistics"] = tracker.pop("evidence")
    tracker["block"] = tracker["statistics"]["scatter"].shape[2]
    tracker["remembered_chunks"] = 62
    _name_filters_and_experts(tracker)
    for name in _NEW_EXPERTS:
        _add_expert(tracker, name, _NEW_WEIGHT_VAR)
    for name in _DORMANT_EXPERTS:
        _add_expert(tracker, name, 0.0)
    _add_horizons(tracker)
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


def _add_expert(tracker: dict[str, Any], name: str, variance: float) -> None:
    """With a weight of zero, so that the model's answers stay until the expert earns one."""
    statistics = tracker["statistics"]
    tracker["experts"].append(name)
    statistics["weights"] = np.pad(statistics["weights"], [(0, 0), (0, 1)])
    statistics["weight_cov"] = np.pad(statistics["weight_cov"], [(0, 0), (0, 1), (0, 1)])
    statistics["weight_cov"][:, -1, -1] = variance


def _add_horizons(tracker: dict[str, Any]) -> None:
    """Format 1 had a near set of weights and one far set, tried up to 80 rows ahead."""
    statistics = tracker["statistics"]
    near_and_four_far = [0, 1, 1, 1, 1]
    statistics["weights"] = statistics["weights"][near_and_four_far]
    statistics["weight_cov"] = statistics["weight_cov"][near_and_four_far]
    statistics["pool_trials"] = np.array([0, 1, 0, 1, 0]) * statistics["rows"] / 5
    statistics["farthest_trial"] = 80.0 if len(tracker["filters"]) > 1 else 1e4
    statistics["leans"] = 0
    statistics["latest_labelled"] = statistics["latest"]
    del statistics["frozen_rows"]
    statistics["step"] = tracker["beliefs"]["step"] = float(statistics["rows"])
    tracker["frozen"]["step"] = max(statistics["step"] - statistics.pop("frozen_steps"), 0.0)
