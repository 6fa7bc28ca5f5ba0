"""The window as EM may count it.

A weight says how hard a row pulls its centroid. To take it for several rows that agree exactly
would drive the estimate of the sample noise to zero. So where that noise is learned, weights are
relative to a typical row's, and EM counts no group for more than its distinct rows.
"""

import math
from typing import NamedTuple

import numpy as np

from nsda_stream.dynamics.nonlinear.smoother import FixedLagSmoother
from nsda_stream.inference.groups import evidence_weights, unit_weight
from nsda_stream.inference.smc.expectation import Window


class CountedWindow(NamedTuple):
    """A window, observed rows included, with the weights that EM takes."""

    window: Window
    rows: float  # what its labelled rows count for
    unit_weight: float  # of a typical one
    is_as_filtered: bool  # whether the filter took the same weights, so that its clouds serve


def counted(smoother: FixedLagSmoother, learns_noise: bool) -> CountedWindow:
    """The window of a `smoother` that has labelled rows; as it is, unless it `learns_noise`."""
    anchor, start, steps = smoother.window
    weights, draws = np.array([(group.weight, group.draws) for rows in steps for group in rows]).T
    unit = unit_weight(weights, draws) if learns_noise else 1.0
    evidence = evidence_weights(weights, draws, unit) if learns_noise else weights
    models = [smoother.model, *(model for _, model in smoother.superseded)]
    is_as_filtered = np.allclose(evidence, weights / unit, rtol=1e-9, atol=0) and all(
        math.isclose(model.parameters.unit_weight, unit) for model in models
    )
    if is_as_filtered:
        steps = [smoother.rows_at(k) for k in range(start, smoother.head + 1)]
    else:
        each = iter(evidence.tolist())
        steps = [
            (*(group.reweighted(next(each)) for group in rows), *smoother.soft.get(k, ()))
            for k, rows in enumerate(steps, start)
        ]
    count = round(float(evidence.sum()), 9)  # the unit's rounding must not tip a threshold
    return CountedWindow(Window(anchor, start, steps), count, unit, is_as_filtered)
