"""One class: its history, and the parameters that it learns."""

import contextlib
import copy
import math
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np

from nsda_stream.arrays import Bools, Floats
from nsda_stream.dynamics.linear import starts
from nsda_stream.dynamics.linear.estimation import Effort, Estimation, reach_of
from nsda_stream.dynamics.linear.given import LEARNABLE, Given
from nsda_stream.dynamics.linear.history import History
from nsda_stream.dynamics.linear.memory import Memory
from nsda_stream.dynamics.linear.starts import Surroundings, padded, spliced
from nsda_stream.inference.groups import Group
from nsda_stream.inference.kalman.backward import State
from nsda_stream.inference.kalman.em import Point
from nsda_stream.inference.kalman.model import Model, forecast
from nsda_stream.inference.kalman.series import Series

_FEWEST_STEPS = 16  # with rows, kept for EM however short the lag
_LONGEST_BACKLOG = 64  # steps that may wait for a pass before they retire
_STALE = 30.0  # the ratio of variances at which a feature starts afresh
_COUNTERS = ("rows", "rows_when_fitted", "support", "is_converged", "is_settled", "trace")


class Track:
    """Attributes are replaced and never written to, but for the history."""

    def __init__(self, label: Hashable, given: Given, around: Surroundings, width: int) -> None:
        self.label, self.given = label, given
        self.arrays = given.arrays(label, width)
        model = self._starting_model(around, np.full(width, np.nan))
        self.history = History(model, is_pinned="mean0" in self.arrays)
        self.memory = Memory.blank(*model.C.shape)
        self.initial: State = (model.mean0, model.cov0)  # as they were when step 0 retired
        self.rows = self.rows_when_fitted = 0
        self.support = 0.0 if "R" in given.learn else math.inf
        """The weight of the rows behind R."""
        self.is_converged = False
        self.is_settled = False  # fitted in full, with no row since
        self.trace: Floats = np.empty((2, 0))
        """The objective and the log likelihood through the latest run of EM."""

    def _starting_model(self, around: Surroundings, first: Floats) -> Model:
        model = starts.starting_model(self.arrays, around, first)
        if "A" in self.given.learn:
            return model._replace(reach=reach_of(model.A, math.inf))
        return model

    def widened(self, width: int, around: Surroundings) -> Self:
        """An independent copy. New features were unobserved so far."""
        twin = copy.copy(self)
        twin.history = history = self.history.copy()
        old = history.model
        if width == len(old.R):
            return twin
        twin.arrays = self.given.arrays(self.label, width)
        fresh = twin._starting_model(around, np.full(width, np.nan))
        is_new = np.arange(width) >= len(old.R)
        twin.initial = (
            spliced(padded(self.initial[0], width), fresh.mean0, is_new),
            spliced(padded(self.initial[1], width), fresh.cov0, is_new),
        )
        if "mean0" in self.arrays:
            mean, cov = forecast(fresh, fresh.mean0, fresh.cov0, history.nodes[0].step)
            fresh = fresh._replace(mean0=mean, cov0=cov)
        pairs = zip(old[:-1], fresh[:-1], strict=True)
        arrays = [spliced(padded(kept, width), new, is_new) for kept, new in pairs]
        history.model = model = Model._make([*arrays, old.reach])
        history.rewrite(lambda group: _widened(group, width))
        history.remodel(model)
        twin.memory = self.memory.widened(width).without(is_new, is_new, model, LEARNABLE)
        return twin

    def add(self, step: float, row: Floats, weight: float) -> None:
        self.history.add(step, row, weight)
        self.rows += 1
        self.is_settled = False

    def retract(self, bounds: Floats) -> None:
        """Take values outside `bounds` (2, d) as missing; `restart` must follow."""

        def within(group: Group) -> Group:
            is_wild = (group.mean < bounds[0]) | (group.mean > bounds[1])
            return group._replace(mean=np.where(is_wild, np.nan, group.mean))

        self.history.rewrite(within)

    def restart(self, features: Bools, around: Surroundings) -> None:
        """For these features, put what was not given back to a starting value."""
        names = [name for name in LEARNABLE if name not in self.arrays]
        self._splice(self._starting_model(around, self.history.first_values()), features, names)

    def _restart_if_stale(self, series: Series, around: Surroundings) -> None:
        """Start a feature afresh where its noise is far from what the model and the memory say.

        EM and the fading memory would need thousands of rows to get over a large jump.
        """
        model, (roughness, freedom) = self.history.model, series.roughness
        expected = model.R.diagonal()
        if "C" not in self.given.values:
            expected = expected + model.Q.diagonal()
        too_wide = (roughness > 0) & (_STALE * roughness < expected)
        too_narrow = roughness > _STALE * expected
        if too_narrow.any():  # a fast drift is rough too, but the filter keeps up with it
            too_narrow &= self.history.squared_residuals() > _STALE * expected
        is_stale = (freedom >= 10) & (too_wide | too_narrow)
        if is_stale.any():
            around = around._replace(noise=np.diag(np.where(is_stale, roughness, expected)))
            names = [name for name in LEARNABLE if name not in self.arrays]
            self._splice(self._starting_model(around, self.history.first_values()), is_stale, names)

    def _splice(self, fresh: Model, features: Bools, names: list[str]) -> None:
        old = self.history.model
        states = starts.state_columns(old.C, features)
        changes: dict[str, Any] = {
            name: spliced(
                getattr(old, name), getattr(fresh, name), features if name == "R" else states
            )
            for name in names
        }
        if "A" in names and self.given.has_offset:
            # The other coordinates keep the pull that these had on them.
            pull = old.A[:, states] @ self.history.nodes[0].mean[states]
            changes["offset"] = np.where(states, 0.0, old.offset + pull)
        with contextlib.suppress(OverflowError):
            self.history.remodel(old._replace(**changes))
            self.memory = self.memory.without(features, states, self.history.model, names)

    def scale_drift(self, factor: float) -> None:
        with contextlib.suppress(OverflowError):
            self.history.remodel(self.history.model._replace(Q=factor * self.history.model.Q))

    def _expired(self, oldest: float) -> int:
        """How many nodes can retire."""
        count = self.history.index_after(oldest - 1)
        return min(count, len(self.history.nodes) - _FEWEST_STEPS) if self.given.learn else count

    def has_backlog(self, oldest: float) -> bool:
        nodes = self.history.nodes
        backlog = _LONGEST_BACKLOG if self.given.learn else 8
        return len(nodes) > backlog + _FEWEST_STEPS and nodes[backlog].step < oldest

    def retire(self, oldest: float, around: Surroundings) -> None:
        """Let go of the steps before `oldest`, with no re-estimation."""
        if self.given.learn and len(self.history.model.R):
            with np.errstate(all="ignore"):
                estimation = self._estimation(self.history.series(), around)
                self._remember(estimation, estimation.point(), oldest)
            self.memory = estimation.memory
        self._retire(oldest)

    def _retire(self, oldest: float) -> None:
        if (count := self._expired(oldest)) > 1:
            if self.history.is_whole:
                self.initial = (self.history.model.mean0, self.history.model.cov0)
            self.history.retire(count)

    def _estimation(self, series: Series, around: Surroundings) -> Estimation:
        history, learn = self.history, set(self.given.learn)
        if not history.is_whole:
            learn -= {"mean0", "cov0"}
        if len(history.nodes) < 2:
            learn -= {"A", "Q"}
        if "A" in learn and self.given.has_offset:
            learn.add("offset")
        memory = self.memory.about(history.nodes[len(history.nodes) // 2].mean)
        return Estimation(self.arrays, learn, series, history.model, memory, around)

    def _remember(self, estimation: Estimation, point: Point, oldest: float) -> None:
        if (count := self._expired(oldest)) > 1:
            last = self.history.nodes[count - 1].step
            stop = int(np.searchsorted(estimation.series.steps, last)) + 1
            memory = estimation.memory.with_retired(point, estimation.start, stop)
            if math.isfinite(memory.R.scatter.sum() + memory.Q.scatter.sum() + memory.design.sum()):
                estimation.memory = memory

    def refit(self, effort: Effort, oldest: float, around: Surroundings) -> None:
        """Re-estimate, then retire the steps before `oldest`. A failure keeps the old values."""
        self.rows_when_fitted = self.rows
        with np.errstate(all="ignore"), contextlib.suppress(OverflowError, np.linalg.LinAlgError):
            series = self.history.series()
            if "R" not in self.arrays and "R" in self.given.learn and not self.history.is_whole:
                self._restart_if_stale(series, around)
            estimation = self._estimation(series, around)
            if not estimation.learn or not estimation.rows or not len(self.history.model.R):
                return
            remembered = self.memory.R.weight
            if effort.searches or "A" in self.arrays:
                estimation.fill_gaps()
            fit = estimation.run(effort)
            self._remember(estimation, fit.point, oldest)
            if not effort.searches:
                estimation.resize_noises(fit.point)
            self.history.remodel(estimation.final_model(), series)
            self.memory = estimation.memory
            self.trace = np.array([fit.objective, fit.log_likelihood])
            self.is_converged = fit.converged
            if "R" in estimation.learn:
                self.support = estimation.rows + remembered
            self._retire(oldest)

    def diagnostics(self) -> dict[str, Any]:
        model = self.history.model
        if not self.history.is_whole:
            model = model._replace(mean0=self.initial[0], cov0=self.initial[1])
        return {
            "parameters": {name: getattr(model, name).copy() for name in model._fields[:-1]},
            "log_likelihood": self.history.log_likelihood,
            "em": {
                "objective": self.trace[0].tolist(),
                "log_likelihood": self.trace[1].tolist(),
                "converged": self.is_converged,
            },
        }

    def state(self) -> dict[str, Any]:
        return {
            "history": self.history.state(),
            "memory": self.memory.state(),
            "initial": list(self.initial),
        } | {name: getattr(self, name) for name in _COUNTERS}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.history.restore(state["history"])
        self.memory = Memory.from_state(state["memory"])
        self.initial = (state["initial"][0], state["initial"][1])
        for name in _COUNTERS:
            setattr(self, name, state[name])


def _widened(group: Group, width: int) -> Group:
    scatter = None if group.scatter is None else padded(group.scatter, width)
    return Group(group.weight, padded(group.mean, width, np.nan), scatter)
