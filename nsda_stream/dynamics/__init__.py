"""How classes drift: `Adaptive` finds it out; `Linear` and `Nonlinear` take a model of it."""

from nsda_stream.dynamics.adaptive import Adaptive

__all__ = ["Adaptive"]
