"""The model that ignores drift, to show what following it is worth."""

from typing import Any

import numpy as np

_RIDGE = 1e-6


class PooledLDA:
    """LDA fitted to every row so far, however old. A missing value is taken as the mean."""

    def __init__(self) -> None:
        self._column_of: dict[str, int] = {}
        self._class_of: dict[Any, int] = {}
        self._counts = np.zeros(0)
        self._means = np.zeros((0, 0))
        self._scatter = np.zeros((0, 0))

    def learn_one(self, x: dict[str, float], y: Any) -> None:
        new = [name for name in x if name not in self._column_of]
        if new:
            self._column_of.update({name: at for at, name in enumerate(new, len(self._column_of))})
            first = np.tile([x[name] for name in new], (len(self._means), 1))
            self._means = np.hstack([self._means, first])
            self._scatter = np.pad(self._scatter, (0, len(new)))
        if y not in self._class_of:
            self._class_of[y] = len(self._class_of)
            self._means = np.vstack([self._means, self._row(x, self._overall_mean())])
            self._counts = np.append(self._counts, 0.0)
        index = self._class_of[y]
        residual = self._row(x, self._means[index]) - self._means[index]
        self._counts[index] += 1
        self._means[index] += residual / self._counts[index]
        self._scatter += np.outer(residual, residual) * (1 - 1 / self._counts[index])

    def predict_proba_one(self, x: dict[str, float]) -> dict[Any, float]:
        if not self._class_of:
            return {}
        covariance = self._scatter / self._counts.sum()
        variances = covariance.diagonal()
        covariance = covariance + np.diag(np.where(variances > 0, _RIDGE * variances, 1.0))
        residuals = self._row(x, self._overall_mean()) - self._means
        distances = (residuals.T * np.linalg.solve(covariance, residuals.T)).sum(axis=0)
        odds = self._counts * np.exp((distances.min() - distances) / 2)
        return dict(zip(self._class_of, (odds / odds.sum()).tolist(), strict=True))

    def _overall_mean(self) -> Any:
        return self._counts @ self._means / max(self._counts.sum(), 1.0)

    def _row(self, x: dict[str, float], default: Any) -> Any:
        return np.array([x.get(name, default[at]) for name, at in self._column_of.items()])
