"""The class priors of `Linear` and `Nonlinear`, from format 1 to format 2."""

from typing import Any

import numpy as np


def upgrade_priors(priors: dict[str, Any]) -> None:
    """Each tally gains the number of its rows, which format 1 took to be their total weight."""
    weights = np.stack([priors.pop("counts"), priors.pop("faded")], axis=1)
    priors["tallies"] = np.concatenate([weights, weights.sum(axis=2, keepdims=True)], axis=2)
