"""The steps that one class keeps, with the filter's state at each."""

import bisect
import copy
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.groups import Group
from nsda_stream.inference.kalman.backward import (
    Smoothed,
    State,
    run_smoother,
    smooth_back,
    within_gap,
)
from nsda_stream.inference.kalman.forward import Filtered, run_filter, update
from nsda_stream.inference.kalman.model import Model, forecast
from nsda_stream.inference.kalman.series import Samples, Series

_STEP = operator.itemgetter(0)


class Node(NamedTuple):
    """One step. Nothing in a node is ever written to, so copies of a history share them."""

    step: float
    groups: Mapping[bytes, Group]  # by pattern of missing values
    mean: Floats
    cov: Floats
    log_likelihood: float


class History:
    """Steps without samples have no node, but for the first, whose prior is the model's own.

    When old steps retire, the last of them stays as that first node, and `model.mean0` and
    `model.cov0` become its filtered moments. So the steps kept are smoothed given all samples.
    Methods raise OverflowError, with the gap, where a forecast does; nothing changes then.
    """

    def __init__(self, model: Model, *, is_pinned: bool) -> None:
        self.model = model
        self.is_pinned = is_pinned  # the first node is step 0, or stands for retired steps
        self.is_whole = True  # nothing has retired
        self.nodes = [Node(0.0, {}, model.mean0, model.cov0, 0.0)]
        self._retired_log_likelihood = 0.0
        self._smoothed: Smoothed | None = None  # of the last nodes, once a query has needed them

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.nodes = list(self.nodes)
        return twin

    @property
    def log_likelihood(self) -> float:
        return self._retired_log_likelihood + sum(node.log_likelihood for node in self.nodes)

    def index_after(self, step: float) -> int:
        return bisect.bisect_right(self.nodes, step, key=_STEP)

    def series(self) -> Series:
        return self._series_of(self.nodes)

    def _series_of(self, nodes: list[Node]) -> Series:
        groups = [node.groups.values() for node in nodes]
        return Series.of_groups([node.step for node in nodes], groups, len(self.model.R))

    def add(self, step: float, row: Floats, weight: float) -> None:
        """Add a sample, which the history keeps, and filter again from its step on."""
        nodes, model = self.nodes, self.model
        stop = len(nodes) if step >= nodes[-1].step else self.index_after(step)
        if not self.is_pinned and not nodes[0].groups:
            start, stop, node = 0, 1, nodes[0]._replace(step=step)
        elif stop == 0:
            start, node = 0, Node(step, {}, model.mean0, model.cov0, 0.0)
        elif nodes[stop - 1].step == step:
            start, node = stop - 1, nodes[stop - 1]
        else:
            start, node = stop, Node(step, {}, *self._forecast(nodes[stop - 1], step), 0.0)
        mean, cov, density = update(model, node.mean, node.cov, row, weight)
        if math.isnan(density):
            raise ValueError(f"the filter overflows on this row, whose weight is {weight:g}")
        groups = _by_pattern([Group(weight, row)], node.groups)
        changed = [Node(step, groups, mean, cov, node.log_likelihood + density)]
        if stop < len(nodes):
            changed += self._filtered_after(changed[0], nodes[stop:])
        nodes[start:] = changed
        self._smoothed = None

    def _forecast(self, node: Node, step: float) -> State:
        return forecast(self.model, node.mean, node.cov, step - node.step)

    def _filtered_after(self, first: Node, later: list[Node]) -> list[Node]:
        mean, cov = self._forecast(first, later[0].step)
        filtered = run_filter(self.model._replace(mean0=mean, cov0=cov), self._series_of(later))
        return _with_moments(later, filtered.mean, filtered.cov, filtered.log_likelihood)

    def remodel(self, model: Model, series: Series | None = None) -> None:
        """Filter again under another model. `series` saves building `self.series()` anew."""
        self.adopt(model, run_filter(model, series or self.series()))

    def adopt(self, model: Model, filtered: Filtered) -> None:
        if not (np.isfinite(filtered.cov[-1]).all() and np.isfinite(filtered.mean[-1]).all()):
            raise OverflowError(self.nodes[-1].step - self.nodes[0].step)
        self.nodes = _with_moments(self.nodes, *filtered[:3])
        self.model, self._smoothed = model, None

    def rewrite(self, change: Callable[[Group], Group]) -> None:
        """Change every group; `remodel` must follow."""
        self.nodes = [
            node._replace(groups=_by_pattern(map(change, node.groups.values()), {}))
            for node in self.nodes
        ]

    def retire(self, count: int) -> None:
        """Drop the samples of the first `count` nodes."""
        last = self.nodes[count - 1]
        self._retired_log_likelihood += sum(node.log_likelihood for node in self.nodes[:count])
        self.model = self.model._replace(mean0=last.mean, cov0=last.cov)
        self.nodes[:count] = [last._replace(groups={}, log_likelihood=0.0)]
        self.is_pinned, self.is_whole, self._smoothed = True, False, None

    def first_values(self) -> Floats:
        """The earliest value kept of each feature (d,), or NaN."""
        values = np.full(len(self.model.R), np.nan)
        for node in self.nodes:
            for group in node.groups.values():
                values = np.where(np.isnan(values), group.mean, values)
            if not np.isnan(values).any():
                break
        return values

    def squared_residuals(self) -> Floats:
        """The mean square (d,) of the groups' distances from the filtered centroid."""
        view = self.model.C
        residuals = [
            group.mean - view @ node.mean for node in self.nodes for group in node.groups.values()
        ]
        return np.asarray(np.nansum(np.square(residuals), axis=0) / len(residuals))

    def smoothed_at(self, step: float) -> State:
        """The state's moments at any step, given all samples."""
        nodes = self.nodes
        if step >= nodes[-1].step:
            return self._forecast(nodes[-1], step)
        after = self.index_after(step)
        if after == 0:  # before the class appeared, it is taken to have wandered
            mean, cov = self._smoothed_node(0)
            return mean, cov + (nodes[0].step - step) * self.model.Q
        before = nodes[after - 1]
        if before.step == step:
            return self._smoothed_node(after - 1)
        since, until = step - before.step, nodes[after].step - step
        filtered = (before.mean, before.cov)
        return within_gap(self.model, filtered, since, until, self._smoothed_node(after))

    def _smoothed_node(self, index: int) -> State:
        back = len(self.nodes) - index
        if self._smoothed is None or len(self._smoothed.mean) < back:
            # Twice as far as asked, so that a walk into the past costs linear time.
            steps, _, means, covs, _ = zip(*self.nodes[-2 * back :], strict=True)
            self._smoothed = smooth_back(self.model, *map(np.array, (steps, means, covs)))
        return self._smoothed.mean[-back], self._smoothed.cov[-back]

    def predicted_cov(self, step: float) -> Floats:
        """The state's covariance given the samples of earlier steps only."""
        earlier = bisect.bisect_left(self.nodes, step, key=_STEP)
        return self._forecast(self.nodes[earlier - 1], step)[1] if earlier else self.model.cov0

    def path(self, steps: Floats) -> State:
        """`smoothed_at` for rising steps: means (steps, n) and covariances (steps, n, n)."""
        series = self.series()
        self.smoothed_at(float(steps[-1]))  # raises where the forecast overflows
        if np.diff(series.steps, append=steps[-1]).max() > self.model.reach:
            means, covs = zip(*map(self.smoothed_at, steps.tolist()), strict=True)
            return np.array(means), np.array(covs)
        within = np.maximum(steps, series.steps[0])
        series = series.including(within)
        smoothed = run_smoother(run_filter(self.model, series), series)
        at = np.searchsorted(series.steps, within)
        return smoothed.mean[at], smoothed.cov[at] + (within - steps)[:, None, None] * self.model.Q

    def state(self) -> dict[str, Any]:
        series = self.series()
        _, _, means, covs, densities = zip(*self.nodes, strict=True)
        return {
            "model": self.model._asdict(),
            "is_pinned": self.is_pinned,
            "is_whole": self.is_whole,
            "steps": series.steps,
            "samples": series.samples._asdict(),
            "means": np.array(means),
            "covs": np.array(covs),
            "log_likelihoods": np.array(densities),
            "retired_log_likelihood": self._retired_log_likelihood,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        model, series = Model(**state["model"]), Series(state["steps"], Samples(**state["samples"]))
        steps, (width, size) = series.steps.tolist(), self.model.C.shape
        # The kernels do not check bounds.
        shapes = [each.shape for each in (*model[:-1], state["means"], state["covs"])]
        expected = [
            *(each.shape for each in self.model[:-1]),
            (len(steps), size),
            (len(steps), size, size),
        ]
        if shapes != expected or series.samples.scatters.shape[1:] != (width, width):
            raise ValueError("a class's arrays do not fit its features")
        self.nodes = [
            Node(step, _by_pattern(series.groups_at(index), {}), model.mean0, model.cov0, 0.0)
            for index, step in enumerate(steps)
        ]
        self.nodes = _with_moments(
            self.nodes, state["means"], state["covs"], state["log_likelihoods"]
        )
        self.model, self._smoothed = model, None
        self.is_pinned, self.is_whole = bool(state["is_pinned"]), bool(state["is_whole"])
        self._retired_log_likelihood = float(state["retired_log_likelihood"])


def _by_pattern(groups: Iterable[Group], known: Mapping[bytes, Group]) -> dict[bytes, Group]:
    merged = dict(known)
    for group in groups:
        pattern = np.isnan(group.mean).tobytes()
        merged[pattern] = _merged(merged[pattern], group) if pattern in merged else group
    return merged


def _merged(group: Group, other: Group) -> Group:
    both = group.with_row(other.mean, other.weight)
    return both if other.scatter is None else both._replace(scatter=both.scatter + other.scatter)


def _with_moments(nodes: list[Node], means: Floats, covs: Floats, densities: Floats) -> list[Node]:
    # Copies, or each node would keep the whole of an earlier pass's arrays alive.
    moments = zip(nodes, means, covs, densities.tolist(), strict=True)
    return [
        Node(node.step, node.groups, mean.copy(), cov.copy(), density)
        for node, mean, cov, density in moments
    ]
