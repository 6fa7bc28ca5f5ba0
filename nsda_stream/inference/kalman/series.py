"""The samples of one class, as sufficient statistics by step and by pattern of missing values."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.groups import Group
from nsda_stream.jit.compiled import kernel

NO_SCATTER = -1


class Samples(NamedTuple):
    """Groups in the order of their steps, laid out for the kernels."""

    starts: Ints  # (steps + 1,): step k has the groups from starts[k] up to starts[k + 1]
    weights: Floats  # (groups,)
    means: Floats  # (groups, d)
    slots: Ints  # (groups,), into `scatters`; or NO_SCATTER
    scatters: Floats  # (slots, d, d)


@dataclass(frozen=True)
class Series:
    """Steps in rising order, with their samples. A step may have none, and may be left out."""

    steps: Floats
    samples: Samples

    @classmethod
    def of_groups(
        cls, steps: Sequence[float], groups: Iterable[Iterable[Group]], width: int
    ) -> Self:
        starts, weights, means, slots = [0], [], [], []
        scatters: list[Floats] = []
        for of_step in groups:
            for weight, mean, scatter, _ in of_step:
                weights.append(weight)
                means.append(mean)
                slots.append(NO_SCATTER if scatter is None else len(scatters))
                if scatter is not None:
                    scatters.append(scatter)
            starts.append(len(weights))
        samples = Samples(
            np.array(starts, np.int64),
            np.array(weights, np.float64),
            np.array(means, np.float64).reshape(len(means), width),
            np.array(slots, np.int64),
            np.array(scatters, np.float64).reshape(len(scatters), width, width),
        )
        return cls(np.array(steps, np.float64), samples)

    @classmethod
    def of_rows(cls, values: Floats, row_steps: Ints, steps: Floats | None = None) -> Self:
        """From rows (rows, d) in any order. The steps are by default 0 and the rows' own."""
        steps = np.union1d(row_steps, [0.0]) if steps is None else steps
        missing = np.isnan(values)
        order = np.lexsort((*missing.T, row_steps))
        values, missing, row_steps = values[order], missing[order], row_steps[order]
        opens = np.ones(len(values), np.bool_)
        opens[1:] = (row_steps[1:] != row_steps[:-1]) | (missing[1:] != missing[:-1]).any(axis=1)
        firsts = np.flatnonzero(opens)
        counts = np.diff(firsts, append=len(values))
        means = np.add.reduceat(values, firsts) / counts[:, None] if len(values) else values
        several = np.flatnonzero(counts > 1)
        slots = np.full(len(firsts), NO_SCATTER, np.int64)
        slots[several] = np.arange(len(several))
        scatters = np.empty((len(several), values.shape[1], values.shape[1]))
        for slot, group in enumerate(several):
            centred = values[firsts[group] : firsts[group] + counts[group]] - means[group]
            scatters[slot] = centred.T @ centred
        starts = np.append(np.searchsorted(row_steps[firsts], steps), len(firsts))
        return cls(steps, Samples(starts, counts.astype(np.float64), means, slots, scatters))

    def groups_at(self, index: int) -> list[Group]:
        starts, weights, means, slots, scatters = self.samples
        return [
            Group(
                float(weights[at]),
                means[at],
                None if slots[at] == NO_SCATTER else scatters[slots[at]],
            )
            for at in range(starts[index], starts[index + 1])
        ]

    @cached_property
    def gaps(self) -> tuple[Floats, Ints]:
        """The distinct gaps, and which of them follows each step but the last."""
        each = self.steps[1:] - self.steps[:-1]
        distinct = np.unique(each)
        return distinct, np.searchsorted(distinct, each)

    @cached_property
    def roughness(self) -> tuple[Floats, Floats]:
        """A model-free variance (d,) of each feature, and its degrees of freedom (d,).

        It comes from the scatter within groups and from the differences of successive ones.
        """
        return _roughness(*self.samples[1:])

    def variance_within_steps(self) -> Floats:
        """Of each feature (d,), among the samples of a group; zero where no group has several."""
        _, weights, _, slots, scatters = self.samples
        squares = scatters.diagonal(axis1=1, axis2=2)[slots[slots != NO_SCATTER]]
        freedom = np.maximum(weights[slots != NO_SCATTER] - 1, 0.0) @ ~np.isnan(squares)
        return np.asarray(np.nansum(squares, axis=0) / np.maximum(freedom, 1.0))

    def including(self, steps: Floats) -> "Series":
        """With empty steps added where `steps` has others, none before the first."""
        merged = np.union1d(self.steps, steps)
        starts = self.samples.starts[np.searchsorted(self.steps, np.append(merged, np.inf))]
        return Series(merged, self.samples._replace(starts=starts))

    def with_gaps_filled(self, longest: float) -> "Series":
        """With every step of each gap up to `longest`."""
        gaps = self.steps[1:] - self.steps[:-1]
        missing = np.where(gaps <= longest, gaps - 1, 0).astype(np.int64)
        if not missing.any():
            return self
        within = np.arange(missing.sum()) - np.repeat(np.cumsum(missing) - missing, missing) + 1
        return self.including(np.repeat(self.steps[:-1], missing) + within)


@kernel
def _roughness(
    weights: Floats, means: Floats, slots: Ints, scatters: Floats
) -> tuple[Floats, Floats]:
    variance, freedom = np.zeros(means.shape[1]), np.zeros(means.shape[1])
    for j in range(len(variance)):
        last = -1
        for at in range(len(means)):
            if math.isnan(means[at, j]):
                continue
            if slots[at] != NO_SCATTER:
                variance[j] += scatters[slots[at], j, j]
                freedom[j] += max(weights[at] - 1, 0.0)
            if last >= 0:
                change = means[at, j] - means[last, j]
                variance[j] += change * change / (1 / weights[at] + 1 / weights[last])
                freedom[j] += 1
            last = at
        variance[j] /= max(freedom[j], 1.0)
    return variance, freedom
