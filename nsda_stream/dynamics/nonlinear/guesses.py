"""First estimates of the covariances that were not given, for EM to start from."""

from collections.abc import Iterable, Sequence

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.smc.em import Window
from nsda_stream.inference.smc.samples import Group

YOUNG = 12
"""Rows of a class that must have a coordinate before its guesses give way to EM."""
LEAST = 1e-8
"""The least learned variance, as a share of `typical_variances`."""
_DRIFT_SHARE = 0.1


def typical_variances(windows: Iterable[Window], width: int) -> Floats:
    """A positive scale (d,) for each feature over all classes, which a wild value leaves alone."""
    groups = [group for window in windows for samples in window.steps for group in samples]
    means = np.reshape([group.mean for group in groups], (len(groups), width))
    observed = np.reshape([group.observed for group in groups], means.shape).astype(np.bool_)
    within, freedom = _within(groups, width)
    variances = np.ones(width)
    for column in range(width):
        values = np.sort(means[observed[:, column], column])
        if len(values):
            middle = values[len(values) // 2]
            gaps = np.sort(np.abs(values[values != middle] - middle))
            between = gaps[(len(gaps) - 1) // 2] ** 2 if len(gaps) else 0.0
            candidates = (between, within[column] / max(freedom[column], 1), 0.01 * middle**2, 1.0)
            variances[column] = next(each for each in candidates if each > 1e-250)
    return variances


def _within(groups: Sequence[Group], width: int) -> tuple[Floats, Floats]:
    """The scatter (d,) of rows about their step's mean, and its degrees of freedom (d,)."""
    scatter, freedom = np.zeros(width), np.zeros(width)
    for group in groups:
        if group.scatter is not None:
            scatter += np.diag(group.scatter)
            freedom += group.observed * max(group.weight - 1, group.weight / 2)
    return scatter, freedom


def guessed_variances(window: Window, mean0: Floats | None, typical: Floats) -> dict[str, Floats]:
    """The diagonals (d,) of Q, R and cov0, from the rows' scatter and their successive gaps."""
    placed = [(k, group) for k, samples in enumerate(window.steps) for group in samples]
    scatter, freedom = _within([group for _, group in placed], len(typical))
    Q, R, cov0 = _DRIFT_SHARE * typical, typical.copy(), typical.copy()
    for column in range(len(typical)):
        seen = [(k, group.mean[column]) for k, group in placed if group.observed[column]]
        if not seen:
            continue
        steps, values = np.array(seen).T
        jumps = np.diff(values) ** 2
        jump = float(np.median(jumps[jumps > 0])) if jumps.any() else 0.0
        stride = max(float(steps[-1] - steps[0]) / max(len(steps) - 1, 1), 1.0)
        if scatter[column] > 0:
            R[column] = scatter[column] / freedom[column]
            Q[column] = max(jump, _DRIFT_SHARE * R[column]) / stride
        elif jump:
            R[column] = jump
            Q[column] = _DRIFT_SHARE * jump / stride
        if mean0 is not None:
            cov0[column] = (values[0] - mean0[column]) ** 2 + R[column]
    least = LEAST * typical
    return {"Q": np.maximum(Q, least), "R": np.maximum(R, least), "cov0": np.maximum(cov0, least)}
