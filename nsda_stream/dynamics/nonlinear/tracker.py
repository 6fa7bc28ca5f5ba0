"""A particle filter for each class, on one clock."""

import copy
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.dynamics.nonlinear import guesses, rules
from nsda_stream.dynamics.nonlinear.blueprint import Blueprint
from nsda_stream.dynamics.nonlinear.chain import STRETCH, Chain, skipped_of
from nsda_stream.dynamics.nonlinear.track import Track
from nsda_stream.dynamics.parameters import check_width
from nsda_stream.dynamics.priors import ClassPriors
from nsda_stream.dynamics.protocol import Moments, Names, Settings, Tracker
from nsda_stream.inference.discriminants import own_shares, posterior
from nsda_stream.inference.smc.em import Window
from nsda_stream.inference.smc.samples import Group, group_of

_ITERATIONS_A_PASS = 2
_MOST_ITERATIONS = 100
_log = logging.getLogger("nsda_stream")


class _Rule(NamedTuple):
    """The discriminant of one step."""

    step: int
    means: Floats
    covs: Floats
    priors: Floats
    shares: Floats


class ParticleTracker(Tracker):
    """Inside, coordinates are in the order that users' functions see, not the columns' order.

    All classes draw the same random numbers, so the order in which they appear does not matter.
    """

    def __init__(self, blueprint: Blueprint, settings: Settings) -> None:
        self._blueprint, self._settings = blueprint, settings
        self._sampler = blueprint.sampler(settings.seed)
        self._priors = ClassPriors(settings)
        self._features: Names = ()
        self._labels: Names = ()
        self._columns: Ints = np.empty(0, np.int64)  # of each coordinate
        self._tracks: list[Track] = []
        self._first, self._head = 0, -1  # the earliest and the latest step learned
        self._refitted_at = 0
        self._rule: _Rule | None = None
        self._warned_of: frozenset[int] = frozenset()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rule": None}

    def widened(self, features: Names, labels: Names) -> Self:
        blueprint = self._blueprint
        check_width(blueprint.width, features)
        wider = copy.copy(self)
        wider._priors = self._priors.widened(labels)
        wider._tracks = [track.copy() for track in self._tracks]
        if len(features) == len(self._features) and len(labels) == len(self._labels):
            return wider
        wider._features, wider._labels = blueprint.ordered(features), labels
        wider._columns = _places(wider._features, features)
        width = len(features)
        if width > len(self._features):
            places = _places(self._features, wider._features)
            wider._tracks = [
                track.widened(blueprint.model(label, width), places)
                for track, label in zip(self._tracks, self._labels, strict=True)
            ]
        typical = wider._typical(wider._tracks)
        start = 0 if blueprint.is_pinned else self._start
        for label in labels[len(self._labels) :]:
            chain = Chain(blueprint.model(label, width), self._sampler, Window(None, start, []))
            track = Track(chain, np.zeros(width, np.int64))
            track.guess(blueprint.guessed, typical)
            if self.steps:
                track.chain.advance(self._head, self._settings.lag)
            wider._tracks.append(track)
        return wider

    def _typical(self, tracks: list[Track]) -> Floats:
        windows = [track.chain.window for track in tracks] if self._blueprint.learned else []
        return guesses.typical_variances(windows, len(self._features))

    @property
    def oldest(self) -> float:
        lag = self._settings.lag
        if self._blueprint.is_pinned:
            return float(self._start)
        return -math.inf if lag is None or not self.steps else float(self._head - lag)

    @property
    def _start(self) -> int:
        """The first step kept."""
        lag = self._settings.lag
        return self._first if lag is None else max(self._head - lag, self._first)

    @property
    def steps(self) -> int:
        return self._head - self._first + 1

    def learn(self, row: Floats, class_index: int, position: float, weight: float) -> None:
        if position < self.oldest:
            return
        step, first, head = math.floor(position), self._first, self._head
        # Everything that can fail works on copies, which replace the tracks at the end.
        tracks, refitted_at = list(self._tracks), self._refitted_at
        if not self.steps and not self._blueprint.is_pinned:
            first = head = refitted_at = step
            tracks = self._begun_at(step)
        elif step < first:
            self._check_gap(first - step)
            first, tracks = step, self._begun_at(step)
        elif step > head:
            self._check_gap(step - head)
            refitted_at = step if self._is_pass_due(step) else refitted_at
            head, tracks = step, self._advanced(step, refit=self._is_pass_due(step))
        group = group_of(row[self._columns], weight)
        if group.observed.any():
            self._add(tracks, class_index, step, group)
        if head > self._head and self.steps:
            self._report_collapses()
        self._tracks, self._rule, self._refitted_at = tracks, None, refitted_at
        self._first, self._head = first, head
        self._priors.add(step, class_index, weight)
        self._priors.forget_before(self._start)

    def _check_gap(self, gap: int) -> None:
        if self._settings.lag is None and skipped_of(gap, None):
            raise ValueError(
                f"t is {gap:,} steps from the others, and with lag=None each step keeps its "
                f"particles; the most is {2 * STRETCH:,}. Set a wider step, or a lag"
            )

    def _is_pass_due(self, step: int) -> bool:
        """Without a lag the passes grow ever longer, so they come ever further apart."""
        spacing = self._settings.smooth_every
        if self._settings.lag is None:
            spacing = max(spacing, (self._refitted_at - self._first) // 2)
        return bool(self._blueprint.learned) and step - self._refitted_at >= spacing

    def _begun_at(self, step: int) -> list[Track]:
        return [replace(track, chain=track.chain.begun_at(step)) for track in self._tracks]

    def _advanced(self, step: int, *, refit: bool) -> list[Track]:
        for track in self._tracks:
            track.chain.clouds()  # before the copy, so that both have them
        tracks = [track.copy() for track in self._tracks]
        if refit:
            typical = self._typical(tracks)
            for track in tracks:
                if track.has_news:
                    track.refit(self._blueprint.learned, typical, _ITERATIONS_A_PASS)
        for track in tracks:
            track.chain.advance(step, self._settings.lag)
        return tracks

    def _add(self, tracks: list[Track], class_index: int, step: int, row: Group) -> None:
        track, guessed = tracks[class_index], self._blueprint.guessed
        fewest = int(track.seen[row.observed].min()) if guessed else guesses.YOUNG
        laws = track.chain.model.laws
        calls_no_user_code = (
            step == track.chain.head
            and laws.noise_sample is None
            and laws.observation_log_density is None
        )
        if calls_no_user_code and fewest >= guesses.YOUNG:
            track.add(step, row)  # filtered when next needed, so a step's rows share the work
            return
        track = tracks[class_index] = track.copy()
        track.add(step, row)
        if fewest < guesses.YOUNG:
            typical = self._typical(tracks)
            # A class's first value also tells the others something of the feature's scale.
            for index in [class_index] if fewest else range(len(tracks)):
                tracks[index] = tracks[index].copy()
                tracks[index].guess(guessed, typical)
                tracks[index].chain.clouds()
        tracks[class_index].chain.clouds()

    def _report_collapses(self) -> None:
        for index, track in enumerate(self._tracks):
            cloud = track.chain.filtered(self._head)
            if cloud is not None and cloud.collapsed and index not in self._warned_of:
                self._warned_of |= {index}
                _log.warning(
                    "the particles of class %r collapsed at step %d (effective sample size %.1f "
                    "of %d): a wild value, or a model that does not fit. diagnostics() counts "
                    "any further collapses",
                    self._labels[index],
                    self._head,
                    cloud.ess,
                    self._sampler.particles,
                )

    def _estimates(self, step: int) -> list[rules.Estimate]:
        chains = [track.chain for track in self._tracks]
        if step <= self._head:
            return [chain.smoothed(step, self._blueprint.smoother) for chain in chains]
        clouds = [chain.forecast(step, self._settings.lag) for chain in chains]
        return [None if cloud is None else (cloud, cloud.weights()) for cloud in clouds]

    def predict(self, row: Floats, position: float) -> Floats:
        step, row = max(math.floor(position), self._start), row[self._columns]
        if self._rule is None or self._rule.step != step:
            estimates, priors = self._estimates(step), self._priors.at(step)
            models = [track.chain.model for track in self._tracks]
            if self._settings.discriminant == "auto" and not models[0].laws.gaussian_observation:
                return rules.mixture_posterior(row, estimates, models, priors, step)
            means, covs = rules.centroids(estimates, models)
            covs += [model.R for model in models]
            is_given = "R" not in self._blueprint.learned
            support = np.array([math.inf if is_given else each.support for each in self._tracks])
            shares = own_shares(self._settings.discriminant, support, len(row))
            self._rule = _Rule(step, means, covs, priors, shares)
        return posterior(row, *self._rule[1:])

    def smooth(self, *, refit: bool) -> Moments:
        if refit and self._blueprint.learned:
            self._refit_to_the_end()
        steps, width = range(self._start, self._head + 1), len(self._features)
        models = [track.chain.model for track in self._tracks]
        mean = np.empty((len(models), len(steps), width))
        cov = np.empty((*mean.shape, width))
        for at, step in enumerate(steps):
            mean[:, at], cov[:, at] = rules.centroids(self._estimates(step), models)
        back = np.argsort(self._columns)
        return Moments(np.array(steps, np.float64), mean[..., back], cov[..., back, :][..., back])

    def _refit_to_the_end(self) -> None:
        tracks = [track.copy() for track in self._tracks]
        typical = self._typical(tracks)
        for track in tracks:
            if not track.is_settled and any(track.chain.window.steps):
                track.refit(self._blueprint.learned, typical, _MOST_ITERATIONS)
                track.is_settled = True
        self._tracks, self._rule = tracks, None

    def class_priors(self) -> Floats:
        return self._priors.at()

    def diagnostics(self) -> dict[str, Any]:
        by_label = {
            label: track.diagnostics(self._blueprint)
            for label, track in zip(self._labels, self._tracks, strict=True)
        }
        keys = next(iter(by_label.values()), {})
        by_key = {key: {label: each[key] for label, each in by_label.items()} for key in keys}
        return {"features": list(self._features)} | by_key

    def state(self) -> dict[str, Any]:
        """The random generator's state is the seed and the step, so it needs no entry."""
        return {
            "first": self._first,
            "head": self._head,
            "refitted_at": self._refitted_at,
            "priors": self._priors.state(),
            "tracks": [track.state() for track in self._tracks],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._first, self._head = int(state["first"]), int(state["head"])
        self._refitted_at = int(state["refitted_at"])
        self._priors.restore(state["priors"])
        pairs = zip(self._tracks, state["tracks"], strict=True)
        self._tracks, self._rule = [track.restored(saved) for track, saved in pairs], None


def _places(names: Names, among: Names) -> Ints:
    place_of = {name: place for place, name in enumerate(among)}
    return np.array([place_of[name] for name in names], np.int64)
