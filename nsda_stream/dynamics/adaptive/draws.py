"""Pseudo-random draws that are part of the model's state, so that a restore repeats them."""

from nsda_stream.dynamics.adaptive.state import Statistics
from nsda_stream.jit.compiled import lane_kernel

_MULTIPLIER, _MODULUS = 48_271, 2**31 - 1  # Park and Miller's generator


@lane_kernel
def draw_below(stats: Statistics, limit: int) -> int:
    """A whole number from 0 to `limit` - 1."""
    stats.last_draw = (stats.last_draw & _MODULUS) * _MULTIPLIER % _MODULUS
    return stats.last_draw * limit >> 31
