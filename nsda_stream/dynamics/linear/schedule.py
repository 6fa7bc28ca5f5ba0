"""When each class is re-estimated, and how hard."""

import math
from collections.abc import Sequence

from nsda_stream.dynamics.linear.em_pass import StoppingRule
from nsda_stream.dynamics.linear.estimator import ClassEstimator
from nsda_stream.dynamics.linear.given import Given
from nsda_stream.dynamics.protocol import Settings

_FEWEST_NEW_ROWS = 3  # of a class, for a pass to be worth its time
_FIRST_PASS = 6  # rows of a class
_TIDY_EVERY = 64  # rows of a class, between looks for steps to retire
_SEARCHES = 20
_NEVER = 2**62


class Schedule:
    """Passes come every `smooth_every` steps, for the classes that have enough new rows."""

    def __init__(self, given: Given, settings: Settings, last_pass: float) -> None:
        self._given, self._settings = given, settings
        self.last_pass = last_pass  # a step
        # A guess at the noise should not stand for long, even if all rows fall in one step.
        self._guesses_noise = bool({"Q", "R"} & (set(given.learn) - set(given.values)))

    @property
    def next_pass(self) -> float:
        """The step from which a pass is due."""
        return self.last_pass + self._settings.smooth_every if self._given.learn else math.inf

    def review_at(self, estimator: ClassEstimator) -> int:
        """The count of rows at which a class may need a pass, or have steps to retire."""
        tidy = _TIDY_EVERY * (estimator.rows // _TIDY_EVERY + 1)
        return min(_NEVER if self._settings.lag is None else tidy, self._doubled(estimator))

    def _doubled(self, estimator: ClassEstimator) -> int:
        return max(2 * estimator.rows_when_fitted, _FIRST_PASS) if self._guesses_noise else _NEVER

    def take_due(self, latest: float, estimators: Sequence[ClassEstimator]) -> list[ClassEstimator]:
        """The classes to re-estimate, now that the stream is at the step `latest`."""
        is_pass = latest >= self.next_pass
        if is_pass:
            self.last_pass = latest
        return [
            each
            for each in estimators
            if each.rows >= self._doubled(each) or (is_pass and self._has_news(each))
        ]

    def _has_news(self, estimator: ClassEstimator) -> bool:
        news = estimator.rows - estimator.rows_when_fitted
        if self._settings.lag is None:  # ever wider apart, so that the total cost stays linear
            return news >= max(estimator.rows_when_fitted / 4, 1)
        return news >= min(_FEWEST_NEW_ROWS, self._settings.smooth_every)

    def periodic_stopping(self, estimator: ClassEstimator) -> StoppingRule:
        """For a pass that is due. The larger the share of new rows, the more iterations it gets."""
        limit, tolerance = self._given.max_iterations, self._given.tolerance
        if not estimator.rows_when_fitted and "A" in self._given.values:
            return StoppingRule(min(limit, 30), tolerance, _SEARCHES)
        is_young = estimator.rows >= 1.25 * estimator.rows_when_fitted
        return StoppingRule(min(limit, 4) if is_young else 1, tolerance)

    def full_stopping(self) -> StoppingRule:
        """For a fit to convergence."""
        return StoppingRule(self._given.max_iterations, self._given.tolerance, _SEARCHES)
