"""One class over the steps kept: its rows, and the clouds that follow from them."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from nsda_stream.arrays import Floats
from nsda_stream.inference.smc import filtering
from nsda_stream.inference.smc.cloud import Cloud
from nsda_stream.inference.smc.em import Window
from nsda_stream.inference.smc.filtering import Sampler
from nsda_stream.inference.smc.model import Model
from nsda_stream.inference.smc.samples import Group, merged
from nsda_stream.inference.smc.smoothing import smoothed_weights

STRETCH = 5000
"""A gap of up to twice this is simulated whole; of a longer one, only the last one or two."""


def skipped_of(gap: int, lag: int | None) -> int:
    """The steps left out at the start of a gap. Whole stretches, so that forecasts share work."""
    stretch = max(STRETCH, (lag or 0) + 1)
    return 0 if gap <= 2 * stretch else (gap - stretch - 1) // stretch * stretch


class Tally(NamedTuple):
    """Of the steps that have left the window."""

    log_likelihood: float = 0.0
    collapses: int = 0
    skipped_steps: int = 0
    ess: float | None = None  # of the last that had rows

    def after(self, cloud: Cloud | None, had_rows: bool) -> "Tally":
        if cloud is None or not had_rows:
            return self
        log_likelihood = self.log_likelihood + cloud.log_likelihood
        return Tally(
            log_likelihood, self.collapses + cloud.collapsed, self.skipped_steps, cloud.ess
        )


class _Backward(NamedTuple):
    """A backward pass that has gone only as far as was asked."""

    last: int
    weights: list[Floats]  # from the step `last` backwards
    rest: Iterator[Floats]


class Chain:
    """The state is the model, the window and the tally. Clouds are a function of those.

    So they are computed when needed and dropped when stale, and no query can change an answer.
    A method that raises may leave the chain half changed: work on a `copy`.
    """

    def __init__(
        self, model: Model, sampler: Sampler, window: Window, tally: Tally | None = None
    ) -> None:
        self.model, self.sampler, self.window = model, sampler, window
        self.tally = tally or Tally()
        self._clouds: list[Cloud | None] = []  # of the window's first steps
        self._means: tuple[Cloud, int, Floats] | None = None
        self._forecast: tuple[int, int, Cloud | None] | None = None  # skipped, step, cloud
        self._backward: _Backward | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (self.model, self.sampler, self.window, self.tally)

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.window = self.window._replace(steps=list(self.window.steps))
        twin._clouds, twin._backward = copy.copy(self._clouds), None
        return twin

    def under(self, model: Model, clouds: list[Cloud | None] | None = None) -> "Chain":
        """The same rows under other parameters. Raises if the user's functions fail there."""
        chain = Chain(model, self.sampler, self.copy().window, self.tally)
        chain._clouds = clouds or []
        chain.clouds()
        return chain

    def begun_at(self, step: int) -> "Chain":
        """With empty steps in front, for a chain that has no initial mean and has dropped none."""
        _, start, steps = self.window
        window = Window(None, step, [*[()] * (start - step if steps else 1), *steps])
        return Chain(self.model, self.sampler, window, self.tally)

    @property
    def head(self) -> int:
        return self.window.start + len(self.window.steps) - 1

    def _means_after(self, previous: Cloud | None, k: int) -> Floats | None:
        if previous is None:
            return None
        if self._means is None or self._means[0] is not previous or self._means[1] != k:
            self._means = previous, k, filtering.means_after(self.model, previous, k)
        return self._means[2]

    def _step(self, previous: Cloud | None, k: int) -> Cloud | None:
        samples = self.window.steps[k - self.window.start] if k <= self.head else ()
        means = self._means_after(previous, k)
        return filtering.filter_step(self.model, self.sampler, previous, samples, k, means)

    def filtered(self, k: int) -> Cloud | None:
        """At a step of the window, or the one before it."""
        anchor, start, _ = self.window
        clouds = self._clouds
        while len(clouds) <= k - start:
            clouds.append(self._step(clouds[-1] if clouds else anchor, start + len(clouds)))
        return clouds[k - start] if k >= start else anchor

    def clouds(self) -> list[Cloud | None]:
        self.filtered(self.head)
        return self._clouds

    def forecast(self, step: int, lag: int | None) -> Cloud | None:
        """Past the head: the cloud that `advance` would reach."""
        skipped = skipped_of(step - self.head, lag)
        if self._forecast and self._forecast[0] == skipped and self._forecast[1] <= step:
            _, reached, cloud = self._forecast
        else:
            reached, cloud = self.head + skipped, self.filtered(self.head)
        for k in range(reached + 1, step + 1):
            cloud = self._step(cloud, k)
        self._forecast = skipped, step, cloud
        return cloud

    def advance(self, step: int, lag: int | None) -> None:
        """Add empty steps up to `step`, and drop those that leave the lag."""
        skipped = skipped_of(step - self.head, lag)
        forecast, self._forecast = self._forecast, None
        oldest = self.window.start if lag is None else step - lag
        self.filtered(self.head)
        if oldest > self.head + 1:
            anchor = self.filtered(self.head)
            for k in range(self.head + skipped + 1, oldest):
                anchor = self._step(anchor, k)
            self._drop(len(self.window.steps))
            self.window = Window(anchor, oldest, [])
            self.tally = self.tally._replace(skipped_steps=self.tally.skipped_steps + skipped)
        else:
            self._drop(oldest - self.window.start)
        self.window.steps.extend([()] * (step - self.head))
        previous = self.filtered(step - 1)
        if forecast and forecast[1] == step:
            self._clouds.append(forecast[2])
        else:
            self._means_after(previous, step)  # so that a failing transition refuses the row

    def _drop(self, count: int) -> None:
        if count > 0:
            steps = self.window.steps
            for cloud, samples in zip(self._clouds[:count], steps[:count], strict=True):
                self.tally = self.tally.after(cloud, bool(samples))
            self.window = Window(self._clouds[count - 1], self.window.start + count, steps)
            del steps[:count], self._clouds[:count]
            self._backward = None

    def add(self, k: int, row: Group) -> None:
        """Add a row at a step of the window. Only the user's observation density is called."""
        model, (_, start, steps), at = self.model, self.window, k - self.window.start
        cloud = self._clouds[at] if at < len(self._clouds) and steps[at] else None
        del self._clouds[at:]
        self._forecast = self._backward = None
        gaussian = model.laws.gaussian_observation
        steps[at] = merged(steps[at], row) if gaussian else (*steps[at], row)
        if not gaussian and cloud and filtering.takes_rows_singly(model, self.sampler, cloud):
            self._clouds.append(filtering.with_row(model, cloud, row, start + at))

    def smoothed(self, k: int, smoother: str) -> tuple[Cloud, Floats] | None:
        """The cloud at a step of the window, with its weights given all rows.

        Before a class that starts at its rows, it is the first cloud that there is.
        """
        clouds, (_, start, steps) = self.clouds(), self.window
        while k < self.head and clouds[k - start] is None:
            k += 1
        cloud = clouds[k - start]
        if cloud is None:
            return None
        if k == self.head:
            return cloud, cloud.weights()
        backward = self._backward
        if backward is None:
            last = start + next((at for at in reversed(range(len(steps))) if steps[at]), 0)
            born = [each for each in clouds[: last - start + 1] if each is not None]
            rest = smoothed_weights(self.model, self.sampler.streams, born, last, smoother)
            backward = _Backward(last, [], rest)
        self._backward = None  # a pass that raises cannot go on
        while len(backward.weights) <= backward.last - k:
            backward.weights.append(next(backward.rest))
        self._backward = backward
        return cloud, backward.weights[backward.last - k] if k <= backward.last else cloud.weights()

    def totals(self) -> Tally:
        """Of all steps so far."""
        tally = self.tally
        for cloud, samples in zip(self.clouds(), self.window.steps, strict=True):
            tally = tally.after(cloud, bool(samples))
        return tally
