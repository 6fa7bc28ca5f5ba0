"""One class: its chain of clouds, and how far its parameters have been learned."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsda_stream.arrays import Bools, Floats, Ints
from nsda_stream.dynamics.nonlinear import guesses, params
from nsda_stream.dynamics.nonlinear.blueprint import Blueprint
from nsda_stream.dynamics.nonlinear.chain import Chain, Tally
from nsda_stream.inference.smc import em
from nsda_stream.inference.smc.cloud import Cloud, Lock
from nsda_stream.inference.smc.em import Window
from nsda_stream.inference.smc.functions import FunctionError
from nsda_stream.inference.smc.model import Model
from nsda_stream.inference.smc.samples import Group


@dataclass
class Track:
    chain: Chain
    seen: Ints  # (d,): rows that had each coordinate
    support: float = 0.0  # rows behind the last estimate of the parameters
    has_news: bool = False  # whether rows came after that estimate
    is_settled: bool = False  # whether it ran to the end, and no row came since
    converged: bool = False
    trace: tuple[float, ...] = ()

    def copy(self) -> Self:
        return replace(self, chain=self.chain.copy())

    def add(self, k: int, row: Group) -> None:
        self.chain.add(k, row)
        self.seen = self.seen + row.observed
        self.has_news, self.is_settled = True, False

    def guess(self, names: tuple[str, ...], typical: Floats) -> None:
        """Set the variances of coordinates with few rows from a look at those rows."""
        young, model = self.seen < guesses.YOUNG, self.chain.model
        if not names or not young.any():
            return
        variances = guesses.guessed_variances(self.chain.window, model.parameters.mean0, typical)
        touched = young[:, None] | young
        changes = {
            name: np.where(touched, np.diag(variances[name]), getattr(model.parameters, name))
            for name in names
        }
        try:
            self.chain = self.chain.under(model.changed(**changes))
        except FunctionError:  # the guess is no fault of the rows; the last one stands
            return

    def refit(self, names: tuple[str, ...], typical: Floats, iterations: int) -> None:
        chain, least = self.chain, guesses.LEAST * typical
        values = {*params.RESERVED, *chain.model.parameters.params}
        learn = [name for name in names if name in values]
        fit = em.fit(
            chain.model, chain.sampler, chain.window, chain.clouds(), learn, least, iterations
        )
        self.chain, self.trace = chain.under(fit.model, fit.clouds), tuple(fit.trace)
        self.support = sum(group.weight for samples in chain.window.steps for group in samples)
        self.has_news, self.converged = False, fit.converged

    def widened(self, blank: Model, columns: Ints) -> Self:
        """A copy in the wider space of `blank`, where its coordinates are now the `columns`."""
        chain, width = self.chain, blank.width
        old, square = chain.model.parameters, np.ix_(columns, columns)

        def put(values: Any, into: Any) -> Any:
            if values is None:
                return None
            wider = into.copy()
            wider[square if values.ndim == 2 else columns] = values
            return wider

        def group(old: Group) -> Group:
            return Group(
                put(old.observed, np.zeros(width, np.bool_)),
                old.weight,
                put(old.mean, np.zeros(width)),
                put(old.scatter, np.zeros((width, width))),
            )

        anchor = chain.window.anchor
        if anchor is not None:
            points = np.zeros((width, anchor.points.shape[1]))
            points[columns] = anchor.points
            unseen: Bools = np.ones(width, np.bool_)
            unseen[columns] = False if anchor.unseen is None else anchor.unseen
            anchor = anchor._replace(points=points, unseen=unseen)
        steps = [tuple(group(each) for each in samples) for samples in chain.window.steps]
        shaped = {n: put(getattr(old, n), getattr(blank.parameters, n)) for n in params.RESERVED}
        model = blank.changed(**shaped, params=old.params)
        wider = Chain(model, chain.sampler, Window(anchor, chain.window.start, steps), chain.tally)
        return replace(self, chain=wider, seen=put(self.seen, np.zeros(width, np.int64)))

    def diagnostics(self, blueprint: Blueprint) -> dict[str, Any]:
        totals, values = self.chain.totals(), self.chain.model.parameters._asdict()
        values |= values.pop("params")
        if not blueprint.uses_R:
            del values["R"]
        return {
            "ess": float(self.chain.sampler.particles if totals.ess is None else totals.ess),
            "log_likelihood": totals.log_likelihood,
            "collapses": totals.collapses,
            "skipped_steps": totals.skipped_steps,
            "parameters": {
                name: value.copy() if isinstance(value, np.ndarray) else value
                for name, value in values.items()
            },
            "em": {"log_likelihood": list(self.trace), "converged": self.converged},
        }

    def state(self) -> dict[str, Any]:
        """Without the window's clouds, which follow from the rest."""
        anchor, start, steps = self.chain.window
        return {
            "parameters": self.chain.model.parameters._asdict(),
            "anchor": None if anchor is None else _cloud_state(anchor),
            "start": start,
            "steps": [[list(group) for group in samples] for samples in steps],
            "tally": self.chain.tally._asdict(),
            "seen": self.seen,
            "support": self.support,
            "has_news": self.has_news,
            "is_settled": self.is_settled,
            "converged": self.converged,
            "trace": list(self.trace),
        }

    def restored(self, state: Mapping[str, Any]) -> Self:
        values = dict(state["parameters"])
        values["params"] = {key: params.as_passed(each) for key, each in values["params"].items()}
        model, sampler = self.chain.model.changed(**values), self.chain.sampler
        anchor = state["anchor"]
        if anchor is not None:
            anchor = Cloud(**{**anchor, "lock": Lock(anchor["lock"])}, ancestors=None)
        steps = [tuple(Group(*group) for group in samples) for samples in state["steps"]]
        window = Window(anchor, int(state["start"]), steps)
        _check_shapes(model, window, self.chain.model.width, sampler.particles)
        return type(self)(
            Chain(model, sampler, window, Tally(**state["tally"])),
            state["seen"],
            state["support"],
            state["has_news"],
            state["is_settled"],
            state["converged"],
            tuple(state["trace"]),
        )


def _cloud_state(cloud: Cloud) -> dict[str, Any]:
    """No pass goes back beyond the anchor, so its ancestors are not needed."""
    state = cloud._asdict() | {"lock": int(cloud.lock)}
    del state["ancestors"]
    return state


def _check_shapes(model: Model, window: Window, width: int, particles: int) -> None:
    """Compiled code does not check bounds."""
    anchor = window.anchor
    fits = model.width == width and all(
        group.mean.shape == group.observed.shape == (width,)
        for samples in window.steps
        for group in samples
    )
    if anchor is not None:
        fits &= anchor.points.shape == (width, particles)
        fits &= anchor.log_weights is None or anchor.log_weights.shape == (particles,)
    if not fits:
        raise ValueError("the particles do not have the shape that the settings give them")
