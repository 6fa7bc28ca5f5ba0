"""The rows of one class in one step."""

from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Bools, Floats

LARGEST = 1e100
"""Values are capped here, so that their squares stay finite."""


class Group(NamedTuple):
    """Rows that have the same coordinates observed."""

    observed: Bools  # (d,)
    weight: float
    mean: Floats  # (d,); zero where unobserved
    scatter: Floats | None  # (d, d), weighted and about the mean; None for a single row

    def row(self) -> Floats:
        return np.where(self.observed, self.mean, np.nan)


Samples = tuple[Group, ...]


def group_of(row: Floats, weight: float) -> Group:
    """`row` (d,) is NaN where unobserved."""
    observed = row == row
    capped = np.minimum(np.maximum(row, -LARGEST), LARGEST)
    return Group(observed, weight, np.where(observed, capped, 0.0), None)


def merged(samples: Samples, row: Group) -> Samples:
    """Add a single row to the group with its pattern. That loses nothing under Gaussian noise."""
    pattern = row.observed.tobytes()
    for index, group in enumerate(samples):
        if group.observed.tobytes() == pattern:
            total, gap = group.weight + row.weight, row.mean - group.mean
            share = row.weight / total
            scatter = gap[:, None] * gap * (group.weight * share)
            if group.scatter is not None:
                scatter += group.scatter
            grown = Group(group.observed, total, group.mean + share * gap, scatter)
            return (*samples[:index], grown, *samples[index + 1 :])
    return (*samples, row)


def observed_in(samples: Samples) -> Bools:
    """The coordinates (d,) that any row has. There must be a row."""
    observed: Bools = np.logical_or.reduce([group.observed for group in samples])
    return observed


def centre_of(samples: Samples) -> Floats:
    """The median (d,) of the groups' means, and zero where none has the coordinate."""
    rows = np.array([group.row() for group in samples])
    return np.asarray(np.nanmedian(np.where(observed_in(samples), rows, 0.0), axis=0))
