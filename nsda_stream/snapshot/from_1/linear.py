"""`Linear`, from format 1 to format 2."""

from typing import Any

import numpy as np

from nsda_stream.snapshot.from_1.priors import upgrade_priors


def upgrade_tracker(tracker: dict[str, Any], tree: dict[str, Any]) -> None:
    """What the tracker's `state()` gave. The filters are found again from the rows.

    The model keeps its way of re-estimating and its Gaussian rule, and so its answers.
    """
    ranges = tracker.pop("ranges")
    classes, width = np.shape(ranges["marks"])
    tracker["classes"] = [_class(track) for track in tracker.pop("tracks")]
    tracker["live"] = {
        "filters": None,
        "ranges": ranges["table"],
        "marks": ranges["marks"],
        "last_rows": np.zeros((classes, 2 + width)),
        "wild_values": ranges["wild_values"],
        "is_legacy": True,
        "tail_scores": np.zeros(5),
        "surprise": np.zeros(classes),
    } | {name: tracker.pop(name) for name in ("qda_lead", "earliest", "latest")}
    tracker["observed"] = None
    upgrade_priors(tracker["priors"])


def _class(track: dict[str, Any]) -> dict[str, Any]:
    history = track.pop("history")
    del history["means"], history["covs"], history["log_likelihoods"]
    history["model"]["horizon"] = history["model"].pop("reach")
    history["unit_weight"] = 1.0
    track["retired"] = track.pop("memory")
    samples = history["samples"]
    # Format 1 did not count a group's rows. A group with no scatter is a single row.
    samples["draws"] = np.where(samples["slots"] < 0, 1.0, np.maximum(samples["weights"], 1.0))
    samples["scatters"] = scatters = np.array(samples["scatters"])
    for slot, mean in zip(samples["slots"].tolist(), samples["means"], strict=True):
        if slot >= 0:
            scatters[slot, np.isnan(mean)] = scatters[slot, :, np.isnan(mean)] = 0.0
    return {**history, **track}
