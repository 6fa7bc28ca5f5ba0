"""The transitions that can be chosen by name. Each maps centroids (n, d) to their next means."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats

Numbers = float | Floats


def random_walk(z: Floats, k: int) -> Floats:
    return z


def mean_reverting(z: Floats, k: int, rate: Numbers, level: Numbers) -> Floats:
    return z + rate * (level - z)


def logistic(z: Floats, k: int, rate: Numbers, capacity: Numbers) -> Floats:
    """Logistic growth, solved over one step. Mirrored below zero, so it is bounded everywhere."""
    decay = np.exp(-rate)
    return np.asarray(z / (decay + (1 - decay) * np.abs(z) / capacity))


def rotation(z: Floats, k: int, angle: float, twist: float = 0.0, centre: Numbers = 0.0) -> Floats:
    """Turn the first two features about `centre` by `angle + twist * radius` radians."""
    if z.shape[1] < 2:
        raise ValueError("rotation needs two features; name them with features=")
    centre_x, centre_y = centre if isinstance(centre, np.ndarray) else (centre, centre)
    x, y = z[:, 0] - centre_x, z[:, 1] - centre_y
    turn = angle + twist * np.sqrt(x * x + y * y) if twist else angle
    cos, sin = np.cos(turn), np.sin(turn)
    turned = z.copy(order="K")
    turned[:, 0], turned[:, 1] = centre_x + cos * x - sin * y, centre_y + sin * x + cos * y
    return turned


class Named(NamedTuple):
    function: Callable[..., Floats]
    starts: Mapping[str, float]
    """Parameters that are learned unless given, with the values that learning starts from."""


NAMED = {
    "random_walk": Named(random_walk, {}),
    "mean_reverting": Named(mean_reverting, {"rate": 0.1, "level": 0.0}),
    "logistic": Named(logistic, {"rate": 0.1}),
    "rotation": Named(rotation, {"angle": 0.0}),
}
