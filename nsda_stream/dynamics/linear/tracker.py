"""The classes of a linear model together: when they are re-estimated, and how they answer."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from nsda_stream.arrays import Bools, Floats
from nsda_stream.dynamics.linear.estimation import Effort
from nsda_stream.dynamics.linear.given import Given
from nsda_stream.dynamics.linear.ranges import LARGEST_VALUE, Ranges, Sighting
from nsda_stream.dynamics.linear.starts import FIRST_DRIFT, Surroundings
from nsda_stream.dynamics.linear.track import Track
from nsda_stream.dynamics.parameters import check_width
from nsda_stream.dynamics.priors import ClassPriors
from nsda_stream.dynamics.protocol import Moments, Names, Settings, Tracker
from nsda_stream.dynamics.rule import Rule, RuleCache
from nsda_stream.inference.discriminants import own_shares

_FEWEST_NEW_ROWS = 3  # of a class, for a pass to be worth its time
_LONGEST_FULL_PATH = 100_000  # empty steps; a sparser path lists only the steps with rows
_SEARCHES = 20
_TRIAL_EVERY = 3  # rows of a class, for the contest between LDA and QDA
_TRIAL_MEMORY = 200.0
_LOST_PRECISION = (
    "the filter has lost all precision: cov0, or Q over the gaps, is too large beside R; "
    "check their units, and the step"
)


class LinearTracker(Tracker):
    def __init__(self, given: Given, settings: Settings) -> None:
        self._given, self._settings = given, settings
        self._features: Names = ()
        self._tracks: list[Track] = []
        self._priors = ClassPriors(settings)
        self._ranges = Ranges.empty()
        # A given mean0 is that of step 0. Without one, rows may also precede that step.
        self._is_pinned = "mean0" in given.values
        self._earliest = 0.0 if self._is_pinned else math.inf
        self._latest = 0.0 if self._is_pinned else -math.inf
        self._last_pass = self._latest
        self._drift = FIRST_DRIFT
        self._needs_ranges = bool(given.learn) or not given.is_complete
        self._ignored: Bools | None = None
        self._holds_trials = settings.discriminant == "auto" and "R" in given.learn
        self._qda_lead = 0.0
        self._shares: Floats = np.empty(0)
        self._rule = RuleCache()

    def widened(self, features: Names, labels: Names) -> Self:
        check_width(self._given.width, features)
        wider = copy.copy(self)
        wider._features, wider._priors = features, self._priors.widened(labels)
        if (len(labels), len(features)) != self._ranges.marks.shape:
            wider._ranges = self._ranges.widened(len(features), len(labels))
        around = Surroundings(wider._ranges, self._drift, None)
        wider._tracks = []
        for track in self._tracks:
            try:
                wider._tracks.append(track.widened(len(features), around))
            except OverflowError as error:
                raise _overflow(track, error) from None
        for label in labels[len(self._tracks) :]:
            wider._tracks.append(Track(label, self._given, around, len(features)))
        wider._refresh()
        return wider

    def _refresh(self) -> None:
        """Recompute what follows from the tracks' parameters and the ranges."""
        support = np.array([track.support for track in self._tracks])
        self._shares = own_shares(self._settings.discriminant, support, len(self._features))
        is_flat = ~self._ranges.varies
        self._ignored = is_flat if "R" not in self._given.values and is_flat.any() else None
        self._rule = RuleCache()

    @property
    def oldest(self) -> float:
        lag = self._settings.lag
        oldest = -math.inf if lag is None else self._latest - lag
        return max(oldest, 0.0) if self._is_pinned else oldest

    @property
    def steps(self) -> int:
        return int(max(self._latest, 0.0))

    def learn(self, row: Floats, class_index: int, position: float, weight: float) -> None:
        step, track = float(math.floor(position)), self._tracks[class_index]
        if position < self.oldest:
            return
        sighting, screens = None, "R" in self._given.learn
        if not screens:
            self._refuse_huge_values(row)
        if self._needs_ranges:
            sighting = self._ranges.after(row, class_index, screen=screens)
        row, lead = row.copy() if sighting is None else sighting.row, self._qda_lead
        if self._holds_trials and step >= self._latest and track.rows % _TRIAL_EVERY == 2:
            lead = self._lead_after_trial(row, class_index, step)
        try:
            track.add(step, row, weight)
        except OverflowError as error:
            raise _overflow(track, error) from None
        self._rule, self._qda_lead = RuleCache(), lead
        self._priors.add(step, class_index, weight)
        if not self._earliest <= step <= self._latest:
            self._move_to(step)
        if sighting is not None:
            self._take_in(sighting, track)
        if self._given.learn:
            self._refit_if_due(track)
        if track.has_backlog(self.oldest):
            track.retire(self.oldest, self._surroundings())

    def _lead_after_trial(self, row: Floats, class_index: int, step: float) -> float:
        """How far QDA leads LDA in Brier score of late. Heavy tails can put it far behind."""
        try:
            lda = self._posterior(row, step, np.zeros(len(self._tracks)))
        except ValueError:  # another class's forecast overflows, which is no fault of this row
            return self._qda_lead
        qda = self._posterior(row, step, self._shares)
        gain = lda @ lda - qda @ qda + 2 * (qda[class_index] - lda[class_index])
        return self._qda_lead * (1 - 1 / _TRIAL_MEMORY) + (0.0 if math.isnan(gain) else float(gain))

    def _refuse_huge_values(self, row: Floats) -> None:
        if math.hypot(*row.tolist()) < LARGEST_VALUE:
            return
        for name, value in zip(self._features, row.tolist(), strict=True):
            if abs(value) > LARGEST_VALUE:
                raise ValueError(f"feature {name!r} is {value:g}, beyond ±{LARGEST_VALUE:g}")

    def _move_to(self, step: float) -> None:
        if self._earliest == self._latest and "Q" not in self._given.values:
            # The first gap tells what a step means on this stream.
            self._drift = FIRST_DRIFT / abs(step - self._latest)
            for track in self._tracks:
                track.scale_drift(self._drift / FIRST_DRIFT)
        if self._latest == -math.inf:
            self._last_pass = step
        self._earliest, self._latest = min(self._earliest, step), max(self._latest, step)
        self._priors.forget_before(self.oldest)

    def _take_in(self, sighting: Sighting, track: Track) -> None:
        self._ranges = sighting.ranges
        if sighting.unsettled is None or sighting.new_to_class is None or self._given.is_complete:
            return
        if (sighting.new_to_class & ~sighting.unsettled).any():
            track.restart(sighting.new_to_class, self._surroundings())
        if sighting.unsettled.any():
            for each in self._tracks:
                if sighting.retracted is not None:
                    each.retract(sighting.retracted)
                each.restart(sighting.unsettled, Surroundings(self._ranges, self._drift, None))
        self._refresh()

    def _surroundings(self) -> Surroundings:
        fitted = [track for track in self._tracks if 0 < track.support < math.inf]
        if not fitted:
            return Surroundings(self._ranges, self._drift, None)
        total = sum(track.support for track in fitted)
        noise = sum(track.support / total * track.history.model.R for track in fitted)
        return Surroundings(self._ranges, self._drift, np.asarray(noise))

    def _refit_if_due(self, grown: Track) -> None:
        given, due = self._given, []
        if self._latest - self._last_pass >= self._settings.smooth_every:
            self._last_pass = self._latest
            due = [track for track in self._tracks if self._has_news(track)]
        # A guess at the noise should not stand for long, even if all rows fall in one step.
        guesses = any(name not in given.values for name in given.learn if name in ("Q", "R"))
        if guesses and grown not in due and grown.rows >= max(2 * grown.rows_when_fitted, 6):
            due.append(grown)
        if due:
            around = self._surroundings()
            for track in due:
                track.refit(self._periodic_effort(track), self.oldest, around)
            self._refresh()

    def _has_news(self, track: Track) -> bool:
        news = track.rows - track.rows_when_fitted
        if self._settings.lag is None:  # ever wider apart, so that the total cost stays linear
            return news >= max(track.rows_when_fitted / 4, 1)
        return news >= min(_FEWEST_NEW_ROWS, self._settings.smooth_every)

    def _periodic_effort(self, track: Track) -> Effort:
        """The larger the share of new rows, the more iterations they are worth."""
        limit, tolerance = self._given.max_iterations, self._given.tolerance
        if not track.rows_when_fitted and "A" in self._given.values:
            return Effort(min(limit, 30), tolerance, _SEARCHES)
        is_young = track.rows >= 1.25 * track.rows_when_fitted
        return Effort(min(limit, 4) if is_young else 1, tolerance)

    def predict(self, row: Floats, position: float) -> Floats:
        shares = self._shares
        if self._holds_trials:
            shares = shares / (1 + math.exp(-self._qda_lead - 1))
        proba = self._posterior(row, float(math.floor(position)), shares)
        if math.isnan(proba[0]):
            raise ValueError(_LOST_PRECISION)
        return proba

    def _posterior(self, row: Floats, step: float, shares: Floats) -> Floats:
        if self._ignored is not None:
            row = np.where(self._ignored, np.nan, row)
        return self._rule.at(step, self._rule_at).posterior(row, shares)

    def _rule_at(self, step: float) -> Rule:
        classes, width = len(self._tracks), len(self._features)
        means, covs = np.empty((classes, width)), np.empty((classes, width, width))
        has_view = "C" in self._given.values
        for index, track in enumerate(self._tracks):
            history, model = track.history, track.history.model
            try:
                mean, cov = history.smoothed_at(step)
                if self._given.uses_predicted_covariance:
                    cov = history.predicted_cov(step)
            except OverflowError as error:
                raise _overflow(track, error) from None
            means[index] = model.C @ mean if has_view else mean
            np.add(model.C @ cov @ model.C.T if has_view else cov, model.R, out=covs[index])
        return Rule(means, covs, self._priors.at(step))

    def smooth(self, *, refit: bool) -> Moments:
        if refit and self._given.learn:
            self._refit_in_full()
        steps, means, covs = self._steps_kept(), [], []
        for track in self._tracks:
            try:
                mean, cov = track.history.path(steps)
            except OverflowError as error:
                raise _overflow(track, error) from None
            if "C" in self._given.values:
                view = track.history.model.C
                mean, cov = mean @ view.T, view @ cov @ view.T
                cov = (cov + cov.mT) / 2
            if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
                raise ValueError(_LOST_PRECISION)
            means.append(mean)
            covs.append(cov)
        return Moments(steps, np.array(means), np.array(covs))

    def _refit_in_full(self) -> None:
        for track in self._tracks:  # refuse before anything changes
            try:
                track.history.smoothed_at(max(self._latest, track.history.nodes[-1].step))
            except OverflowError as error:
                raise _overflow(track, error) from None
        effort = Effort(self._given.max_iterations, self._given.tolerance, _SEARCHES)
        around = self._surroundings()
        for track in self._tracks:
            if not (track.is_settled and track.is_converged):
                track.refit(effort, self.oldest, around)
                track.is_settled = True
        self._refresh()

    def _steps_kept(self) -> Floats:
        first = max(self._earliest, self.oldest)
        occupied = sum(len(track.history.nodes) for track in self._tracks)
        if self._latest - first < occupied + _LONGEST_FULL_PATH:
            return first + np.arange(self._latest - first + 1)
        steps = np.unique([node.step for track in self._tracks for node in track.history.nodes])
        return np.asarray(steps[steps >= first])

    def class_priors(self) -> Floats:
        return self._priors.at().copy()

    def diagnostics(self) -> dict[str, Any]:
        found = {track.label: track.diagnostics() for track in self._tracks}
        return {
            "features": list(self._features),
            "wild_values": self._ranges.wild_values,
        } | {
            key: {label: each[key] for label, each in found.items()}
            for key in ("parameters", "log_likelihood", "em")
        }

    def state(self) -> dict[str, Any]:
        return {
            "tracks": [track.state() for track in self._tracks],
            "priors": self._priors.state(),
            "ranges": self._ranges._asdict(),
            "earliest": self._earliest,
            "latest": self._latest,
            "last_pass": self._last_pass,
            "drift": self._drift,
            "qda_lead": self._qda_lead,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        ranges = Ranges(**state["ranges"])
        if (ranges.table.shape, ranges.marks.shape) != (
            self._ranges.table.shape,
            self._ranges.marks.shape,
        ):
            raise ValueError("the ranges do not fit the features")
        for track, saved in zip(self._tracks, state["tracks"], strict=True):
            track.restore(saved)
        self._priors.restore(state["priors"])
        self._ranges, self._drift = ranges, float(state["drift"])
        self._earliest, self._latest = float(state["earliest"]), float(state["latest"])
        self._last_pass, self._qda_lead = float(state["last_pass"]), float(state["qda_lead"])
        self._refresh()


def _overflow(track: Track, error: OverflowError) -> ValueError:
    radius = np.abs(np.linalg.eigvals(track.history.model.A)).max()
    cause = (
        f"A is explosive (an eigenvalue of size {radius:.3g})" if radius > 1 else "Q is too large"
    )
    return ValueError(
        f"the forecast of class {track.label!r} overflows over a gap of {error.args[0]:g} steps: "
        f"{cause}; check the time and the step, or use an A that suits gaps this long"
    )
