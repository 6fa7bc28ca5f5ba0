"""`Nonlinear`, from format 1 to format 2."""

from typing import Any

import numpy as np

from nsda_stream.snapshot.from_1.priors import upgrade_priors


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave.

    Format 1 filtered the whole window under one model, and took weights as they came.
    All classes were re-estimated at the same steps.
    """
    upgrade_priors(tracker["priors"])
    fitted_at = tracker.pop("refitted_at")
    tracker["classes"] = [_upgraded_class(each, fitted_at) for each in tracker.pop("tracks")]
    tracker["unlabelled"] = None
    tracker["last_observed"] = np.zeros(2 + len(tree["model"]["features"]))


def _upgraded_class(old: dict[str, Any], fitted_at: int) -> dict[str, Any]:
    anchor = old["anchor"]
    if anchor is not None:
        kept = {name: anchor[name] for name in ("points", "log_weights", "unseen")}
        anchor = kept | {"status": anchor["lock"]}
    return {
        "parameters": old["parameters"] | {"unit_weight": 1.0},
        "superseded": [],
        "anchor": anchor,
        "start": old["start"],
        "steps": [[_upgraded_group(*group) for group in rows] for rows in old["steps"]],
        "totals": old["tally"],
        "seen": old["seen"],
        "last_row": np.zeros(2 + len(old["seen"])),
        "fitted_at": fitted_at,
        "support": old["support"],
        "memory": old["support"],
        "new_rows": float(old["has_news"]),
        "patience": 1,
        "is_settled": old["is_settled"],
        "converged": old["converged"],
        "trace": old["trace"],
    }


def _upgraded_group(observed: Any, weight: float, mean: Any, scatter: Any) -> list[Any]:
    """The number of rows was not kept. Rows that differ were at least two, and most weigh one."""
    draws = max(weight, 2.0) if scatter is not None and scatter.any() else 1.0
    return [weight, np.where(observed, mean, np.nan), scatter, draws]
