"""The forward pass: an auxiliary particle filter, one step at a time.

Proposals:
    adapted    looks ahead with p(rows | parent) and draws from p(z | parent, rows)
    paper      looks ahead with p(rows | the transition's mean) and draws from the transition
    bootstrap  draws from the transition, with no look ahead
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Bools, Floats, Ints
from nsda_stream.inference.smc.adapted import (
    log_likelihood_at,
    look_ahead,
    propose,
    propose_blindly,
)
from nsda_stream.inference.smc.cloud import Cloud, Lock, Weighing, weigh
from nsda_stream.inference.smc.evidence import Evidence, evidence_of
from nsda_stream.inference.smc.functions import NotFiniteError
from nsda_stream.inference.smc.model import Model, definite, scale_of
from nsda_stream.inference.smc.resampling import Resampler, systematic
from nsda_stream.inference.smc.samples import Group, Samples, centre_of, observed_in
from nsda_stream.inference.smc.streams import Purpose, Streams, mirrored_normals

PROPOSALS = ("adapted", "paper", "bootstrap")
REACH = 100.0
"""Rows more standard deviations than this from every particle are wild."""
_DIFFUSE = 1e4  # times R: a prior that leaves the position to the rows
_LOOSE = 4.0  # times R: as much, for a proposal that must hit the rows by chance
_IMPOSSIBLE = -1e250  # a log likelihood that overflowed


class Sampler(NamedTuple):
    particles: int
    streams: Streams
    proposal: str = "adapted"
    resample: Resampler = systematic


def means_after(model: Model, previous: Cloud, k: int) -> Floats:
    """The transition's means (d, N) at step k."""
    try:
        return model.moved(previous.points, k)
    except NotFiniteError as error:
        if previous.lock is Lock.PLACED and not error.has_nan:
            # A first row has nothing to look wild against. If the transition fails at small
            # values too, the fault is its own, and this raises.
            model.moved(np.clip(previous.points, -1.0, 1.0), k)
        elif previous.lock is not Lock.RESTARTED:
            raise
        # Wild rows put the particles outside the transition's domain. To refuse the step would
        # refuse the very rows that can bring them back.
        return previous.points


def filter_step(
    model: Model,
    sampler: Sampler,
    previous: Cloud | None,
    samples: Samples,
    k: int,
    means: Floats | None = None,
) -> Cloud | None:
    """The cloud of step k; None while there is neither an initial mean nor a row.

    The result depends on the arguments alone. `means` is `means_after`, if already at hand.
    """
    if previous is None:
        if model.parameters.mean0 is None and not samples:
            return None
        return _first(model, sampler, samples, k)
    means = means_after(model, previous, k) if means is None else means
    step = _Step(model, sampler, previous, means, k)
    if not samples:
        return step.drift()
    if previous.unseen is not None and (fresh := previous.unseen & observed_in(samples)).any():
        return step.place(samples, fresh)
    if not model.laws.gaussian_observation:
        return step.follow_rows(samples)
    with np.errstate(over="ignore", invalid="ignore"):
        return step.follow_evidence(samples)


def run_filter(
    model: Model, sampler: Sampler, previous: Cloud | None, steps: Iterable[Samples], start: int
) -> list[Cloud | None]:
    """The clouds of consecutive steps, from `start` on."""
    clouds = []
    for k, samples in enumerate(steps, start):
        previous = filter_step(model, sampler, previous, samples, k)
        clouds.append(previous)
    return clouds


def takes_rows_singly(model: Model, sampler: Sampler, cloud: Cloud) -> bool:
    """For a cloud with rows: whether `with_row` gives just what `filter_step` would."""
    by_rows = sampler.proposal == "bootstrap" and not model.laws.gaussian_observation
    placed = cloud.ancestors is None and cloud.lock in (Lock.PLACED, Lock.RESTARTED)
    return by_rows and cloud.unseen is None and not placed


def with_row(model: Model, cloud: Cloud, row: Group, k: int) -> Cloud:
    with np.errstate(over="ignore"):
        return _reweighted(cloud, row.weight * model.row_log_density(row, cloud.points, k))


def _reweighted(cloud: Cloud, log_likelihood: Floats) -> Cloud:
    log_weights = _joint(cloud, log_likelihood)
    weighing = weigh(log_weights)
    if weighing is None:
        return cloud._replace(lost=True)
    return cloud._replace(
        log_weights=log_weights - weighing.log_total,
        ess=weighing.ess,
        log_likelihood=cloud.log_likelihood + weighing.log_total,
    )


def _joint(cloud: Cloud, log_likelihood: Floats) -> Floats:
    if cloud.log_weights is None:
        return log_likelihood - math.log(len(log_likelihood))
    return log_likelihood + cloud.log_weights


def _weighed_by(model: Model, cloud: Cloud, samples: Samples, k: int) -> Cloud:
    if samples and model.laws.gaussian_observation:
        return _reweighted(cloud, log_likelihood_at(evidence_of(model, samples), cloud.points))
    for row in samples:
        cloud = with_row(model, cloud, row, k)
    return cloud


def _first(model: Model, sampler: Sampler, samples: Samples, k: int) -> Cloud:
    mean0, cov0 = model.parameters.mean0, model.parameters.cov0
    count, width = sampler.particles, model.width
    if mean0 is None or cov0 is None:
        nothing = Cloud(
            np.zeros((width, count)), None, None, np.ones(width, np.bool_), Lock.TRACKING, count, 0
        )
        step = _Step(model, sampler, nothing, nothing.points, k)
        return step.place(samples, observed_in(samples), cov0)
    means = np.repeat(mean0[:, None], count, axis=1)
    # Wild first rows more likely fault the prior, so they are followed and not set aside.
    prior = Cloud(means, None, None, None, Lock.SET_ASIDE, count, 0.0)
    gaussian = model.laws._replace(noise_df=None, noise_sample=None, noise_log_density=None)
    start = _Step(Model(gaussian, model.parameters._replace(Q=cov0)), sampler, prior, means, k)
    if samples and gaussian.gaussian_observation:
        with np.errstate(over="ignore", invalid="ignore"):
            return start.follow_evidence(samples)._replace(ancestors=None)
    return _weighed_by(model, start.drift(), samples, k)._replace(ancestors=None)


class _Step:
    """The ways from one cloud to the next."""

    def __init__(
        self, model: Model, sampler: Sampler, previous: Cloud, means: Floats, k: int
    ) -> None:
        self.model, self.sampler, self.previous = model, sampler, previous
        self.means, self.k = means, k
        self.rng = sampler.streams.at(k, Purpose.FORWARD)

    def _resample(self, weights: Floats) -> Ints:
        return self.sampler.resample(weights, self.sampler.particles, self.rng)

    def _parents(self) -> Ints:
        if self.previous.log_weights is None:
            return np.arange(self.sampler.particles)
        return self._resample(self.previous.weights())

    def _from_transition(self, ancestors: Ints) -> Floats:
        model, means = self.model, self.means
        if model.laws.gaussian_noise:
            return propose_blindly(model.noise.root, means, ancestors, self.rng)
        return model.draw_noise(self.rng, len(ancestors), self.k) + means.take(ancestors, axis=1)

    def _as_in_the_paper(
        self, first: Weighing, ahead: Floats, log_likelihood: Callable[[Floats], Floats]
    ) -> Cloud:
        """Resample by the first-stage weights, and divide the look `ahead` (N,) out again."""
        ancestors, unseen = self._resample(first.weights), self.previous.unseen
        points = self._from_transition(ancestors)
        gains = log_likelihood(points)
        gains -= ahead.take(ancestors)
        if (second := weigh(gains)) is None:
            return self.drift()._replace(lost=True)
        gains -= second.log_total
        total = first.log_total + second.log_total - math.log(len(gains))
        ess = min(first.ess, second.ess)
        return Cloud(points, gains, ancestors, unseen, Lock.TRACKING, ess, total)

    def drift(self) -> Cloud:
        """A step without rows."""
        ancestors, previous = self._parents(), self.previous
        points = self._from_transition(ancestors)
        return Cloud(points, None, ancestors, previous.unseen, previous.lock, len(ancestors), 0.0)

    def follow_rows(self, samples: Samples) -> Cloud:
        """A step whose sample noise is not Gaussian."""
        if self.model.laws.observation_df is None:
            return self._weigh_rows(samples)
        # Student-t noise shrugs off a wild row, but would also never follow a jump.
        row = samples[0]
        gaps = (self.means - row.mean[:, None])[row.observed]
        with np.errstate(over="ignore"):
            nearest = (gaps**2 / self.model.variances[row.observed, None]).sum(axis=0).min()
        if nearest < REACH**2:
            return self._weigh_rows(samples)._replace(lock=Lock.TRACKING)
        if self.previous.lock is Lock.TRACKING:
            return self._weigh_rows(samples)._replace(lock=Lock.SET_ASIDE)
        return self.place(samples, observed_in(samples))._replace(lock=Lock.RESTARTED, lost=True)

    def _weigh_rows(self, samples: Samples) -> Cloud:
        model, k = self.model, self.k

        def log_likelihood(points: Floats) -> Floats:
            terms = [row.weight * model.row_log_density(row, points, k) for row in samples]
            return np.asarray(np.sum(terms, axis=0))

        if self.sampler.proposal == "paper":
            ahead = log_likelihood(self.means)
            # A look ahead that rules out a parent would bias the filter.
            if np.isfinite(ahead).all() and (first := weigh(_joint(self.previous, ahead))):
                return self._as_in_the_paper(first, ahead, log_likelihood)
        return _weighed_by(model, self.drift(), samples, k)

    def follow_evidence(self, samples: Samples) -> Cloud:
        """A step whose sample noise is Gaussian."""
        previous, means, proposal = self.previous, self.means, self.sampler.proposal
        evidence = evidence_of(self.model, samples)
        if proposal == "paper":
            ahead = log_likelihood_at(evidence, means)
            first = weigh(_joint(previous, ahead))
            if first and self._reaches(evidence, first):
                return self._as_in_the_paper(first, ahead, partial(log_likelihood_at, evidence))
        mixing = self.model.mixing(self.rng, self.sampler.particles)
        innovations, ahead, nearest = look_ahead(evidence, means, mixing)
        first = weigh(_joint(previous, ahead))
        if first is None or not nearest < REACH**2:
            return self._wild(samples, evidence, nearest, first)
        if proposal != "adapted":
            cloud = self.drift()._replace(lock=Lock.TRACKING)
            return _reweighted(cloud, log_likelihood_at(evidence, cloud.points))
        ancestors = self._resample(first.weights)
        points = propose(evidence, means, innovations, mixing, ancestors, self.rng)
        return Cloud(
            points, None, ancestors, previous.unseen, Lock.TRACKING, first.ess, first.log_total
        )

    def _reaches(self, evidence: Evidence, first: Weighing) -> bool:
        """Whether the rows are within reach; the paper's first-stage weights mostly show it."""
        if 2 * (evidence.constant - first.log_total) < REACH**2:
            return True
        return look_ahead(evidence, self.means, None)[2] < REACH**2

    def _wild(
        self, samples: Samples, evidence: Evidence, nearest: float, first: Weighing | None
    ) -> Cloud:
        """One wild value is a fault. Rows that agree, or a second such step, are a jump."""
        agree = evidence.weight >= 2 and evidence.discord < nearest / 2
        if agree or self.previous.lock is not Lock.TRACKING:
            cloud = self.place(samples, observed_in(samples))._replace(lock=Lock.RESTARTED)
        else:
            cloud = self.drift()._replace(lock=Lock.SET_ASIDE)
        log_likelihood = _IMPOSSIBLE if first is None else first.log_total
        return cloud._replace(ess=1.0, log_likelihood=log_likelihood, lost=True)

    def place(self, samples: Samples, fresh: Bools, prior: Floats | None = None) -> Cloud:
        """Start the coordinates in `fresh` (d,) at the rows; the others go on as they were."""
        model, count, previous = self.model, self.sampler.particles, self.previous
        gaussian = model.laws.gaussian_observation
        if prior is None:
            prior = model.R * (_DIFFUSE if gaussian else _LOOSE)
        cov = prior * np.outer(fresh, fresh) + model.Q * np.outer(~fresh, ~fresh)
        root = scale_of(definite(cov, model.variances)).root
        means = self.means.take(self._parents(), axis=1)
        means[fresh] = centre_of(samples)[fresh, None]
        unseen = None if previous.unseen is None else previous.unseen & ~fresh
        unseen = unseen if unseen is not None and unseen.any() else None
        cloud = Cloud(means, None, None, unseen, Lock.PLACED, count, 0.0)
        if gaussian:
            with np.errstate(over="ignore", invalid="ignore"):
                evidence = evidence_of(model, samples, root)
                innovations, ahead, _ = look_ahead(evidence, means, None)
            if first := weigh(_joint(cloud, ahead)):
                ancestors = self._resample(first.weights)
                points = propose(evidence, means, innovations, None, ancestors, self.rng)
                return cloud._replace(points=points, ess=first.ess, log_likelihood=first.log_total)
            return cloud._replace(lost=True)
        points = means + root @ mirrored_normals(self.rng, model.width, count)
        return _weighed_by(model, cloud._replace(points=points), samples, self.k)
