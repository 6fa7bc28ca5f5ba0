"""From the sampled centroids to what moves, how much, and whether together."""

from dataclasses import dataclass

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.replay.report.history import History

_TRIMMED = (2.5, 97.5)  # percentiles: one wild value must not set a scale
_INDICATOR_SPREAD = 0.5
_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Drift:
    """A *spread* is a feature's standard deviation over the whole recording."""

    labels: list[str]
    features: list[str]
    rows: Floats  # (samples,)
    mean: Floats  # (samples, classes, features); NaN before a class or feature appears
    deviation: Floats  # likewise
    spread: Floats  # (features,)
    shared: Floats  # (features,): the variance over time, in spreads, that the classes share
    own: Floats  # (features,): the rest of it
    togetherness: float | None
    """The mean correlation between two classes' movements."""
    separation: Floats  # (samples,): from a centroid to the nearest other, in spreads

    @property
    def amount(self) -> Floats:
        return np.sqrt(self.shared + self.own)

    @property
    def ranking(self) -> Ints:
        return np.argsort(-self.amount, kind="stable")


def measure_drift(history: History) -> Drift | None:
    """None where there is no path to speak of."""
    samples = [each for each in history.centroids.items if each.step > history.first_step]
    if len(samples) < _FEWEST_STEPS or not samples[-1].features:
        return None
    labels, features = history.replay.engine.labels, samples[-1].features
    column_of = {name: column for column, name in enumerate(features)}
    mean = np.full((len(samples), len(labels), len(features)), np.nan)
    deviation = mean.copy()
    for at, sample in enumerate(samples):
        columns = [column_of[name] for name in sample.features]
        mean[at][: len(sample.mean), columns] = sample.mean
        deviation[at][: len(sample.mean), columns] = sample.deviation
    mean[~np.isfinite(mean)] = np.nan
    names = [str(name) for name in features]
    spread = np.array([_spread(history, name) for name in names])
    scaled = mean / np.where(spread > 0, spread, np.inf)
    shared, own, togetherness = _split_movement(scaled)
    moments = history.moments.items
    steps, first = np.unique([history.first_step, *(m.steps for m in moments)], return_index=True)
    reached_at = np.array([0, *(moment.row for moment in moments)])[first]
    rows = np.interp([sample.step for sample in samples], steps, reached_at)
    separation = np.array([_separation(each) for each in scaled])
    return Drift(
        labels, names, rows, mean, deviation, spread, shared, own, togetherness, separation
    )


def _spread(history: History, name: str) -> float:
    examples = history.examples.items
    values = np.array([example[name] for example in examples if name in example])
    if not len(values):
        return _INDICATOR_SPREAD
    values = values[~np.isnan(values)]
    if len(values) < 2 or values.min() == values.max():
        return 0.0
    trimmed = np.clip(values, *np.percentile(values, _TRIMMED))
    return float((trimmed if trimmed.min() < trimmed.max() else values).std())


def _split_movement(scaled: Floats) -> tuple[Floats, Floats, float | None]:
    """The shared part is the covariance between two classes, so chance alone makes it nil."""
    low, high = np.nanpercentile(scaled, _TRIMMED, axis=0)
    trimmed = np.clip(scaled, low, high)
    moves = np.nan_to_num(trimmed - np.nanmean(trimmed, axis=0))
    present = (~np.isnan(scaled)).sum(axis=1)
    squares = (moves**2).sum(axis=1)
    total = squares.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    pairs = (present * (present - 1)).sum(axis=0)
    between = (moves.sum(axis=1) ** 2 - squares).sum(axis=0) / np.maximum(pairs, 1)
    shared = np.clip(between, 0, total)
    can_tell = pairs.any() and total.sum() > 0
    togetherness = float(np.clip(between.sum() / total.sum(), -1, 1)) if can_tell else None
    return shared, total - shared, togetherness


def _separation(centroids: Floats) -> float:
    centroids = np.nan_to_num(centroids[~np.isnan(centroids).all(axis=1)])
    if len(centroids) < 2:
        return np.nan
    centroids = centroids - centroids.mean(axis=0)
    lengths = (centroids**2).sum(axis=1)
    squared = lengths[:, None] + lengths - 2 * centroids @ centroids.T
    np.fill_diagonal(squared, np.inf)
    return float(np.median(np.sqrt(np.maximum(squared.min(axis=1), 0))))
