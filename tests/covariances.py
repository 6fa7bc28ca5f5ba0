"""Covariances that are hard to learn, and how far off an estimate is."""

import numpy as np


def variance_ratios(found, truth):
    """The variance found over the true one, in each direction where that is extreme."""
    return np.sort(np.linalg.eigvals(np.linalg.solve(truth, found)).real)


def correlated(width, correlation):
    scales = np.geomspace(0.01, 100, width)
    return ((1 - correlation) * np.eye(width) + correlation) * np.outer(scales, scales)
