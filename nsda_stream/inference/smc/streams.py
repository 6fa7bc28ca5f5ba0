"""Random numbers addressed by step, so that doing a step again draws the same ones."""

from enum import IntEnum
from typing import Any

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.jit.compiled import kernel


class Purpose(IntEnum):
    FORWARD = 0
    BACKWARD = 1


class Streams:
    """The seed is all the state there is: each (step, purpose) is a block of a Philox counter."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._bits = np.random.Philox(seed)
        self._start: Any = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def __reduce__(self) -> tuple[Any, ...]:
        return Streams, (self._seed,)

    def at(self, step: int, purpose: Purpose) -> np.random.Generator:
        """A generator at the start of that block, good until the next call."""
        self._start["state"]["counter"] = [0, 0, int(purpose), step % 2**64]
        self._bits.state = self._start
        return self._generator


def mirrored_normals(rng: np.random.Generator, width: int, count: int) -> Floats:
    """Standard normals (width, count) in opposite pairs: half the draws, and a steadier mean."""
    return _mirrored(rng.standard_normal((width, (count + 1) // 2)), count)


@kernel
def _mirrored(half: Floats, count: int) -> Floats:
    draws = np.empty((len(half), count))
    for i in range(len(half)):
        for pair in range(count // 2):
            draws[i, 2 * pair], draws[i, 2 * pair + 1] = half[i, pair], -half[i, pair]
        if count % 2:
            draws[i, count - 1] = half[i, count // 2]
    return draws
