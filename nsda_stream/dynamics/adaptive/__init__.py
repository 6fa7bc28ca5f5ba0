"""The default dynamics."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.dynamics.protocol import Dynamics, Functions, Moments, Names, Settings, Tracker


@dataclass(frozen=True)
class Adaptive(Dynamics):
    """Forgetting class means with a pooled diagonal covariance."""

    kind: ClassVar[str] = "adaptive"

    def start(self, settings: Settings) -> Tracker:
        return _ForgettingMeans()

    def describe(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_description(cls, description: Mapping[str, Any], functions: Functions) -> Self:
        return cls(**description)

    @classmethod
    def from_config(cls, table: Mapping[str, Any]) -> Self:
        return cls(**table)


class _ForgettingMeans(Tracker):
    def __init__(self) -> None:
        self.mean = np.zeros((0, 0))
        self.count = np.zeros((0, 0))
        self.variance = np.zeros(0)
        self.rows = 0
        self.latest = 0.0

    def widened(self, features: Names, labels: Names) -> Self:
        wider = copy.copy(self)
        extra = ((0, len(labels) - len(self.mean)), (0, len(features) - len(self.variance)))
        wider.mean, wider.count = np.pad(self.mean, extra), np.pad(self.count, extra)
        wider.variance = np.pad(self.variance, extra[1], constant_values=1.0)
        return wider

    def learn(self, row: Floats, class_index: int, position: float, weight: float) -> None:
        residual = np.nan_to_num(row - self.mean[class_index])
        self.variance += 0.02 * (self.count[class_index] > 0) * (residual**2 - self.variance)
        self.count[class_index] += ~np.isnan(row)
        self.mean[class_index] += residual / np.clip(self.count[class_index], 1, 10)
        self.rows += 1
        self.latest = max(self.latest, position)

    def predict(self, row: Floats, position: float) -> Floats:
        scores = -0.5 * np.nansum((row - self.mean) ** 2 / (self.variance + 1e-12), axis=1)
        odds = np.exp(scores - scores.max())
        return np.asarray(odds / odds.sum())

    @property
    def oldest(self) -> float:
        return -math.inf

    @property
    def steps(self) -> int:
        return self.rows

    def smooth(self, *, refit: bool) -> Moments:
        cov = np.tile(np.diag(self.variance) / 19, (len(self.mean), 1, 1, 1))
        return Moments(np.array([self.latest]), self.mean[:, None].copy(), cov)

    def class_priors(self) -> Floats:
        return np.ones(len(self.mean)) / len(self.mean)

    def diagnostics(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)
