"""How classes drift: `Adaptive` finds it out; `Linear` and `Nonlinear` take a model of it."""

from nsda_stream.dynamics.adaptive import Adaptive
from nsda_stream.dynamics.linear import Linear
from nsda_stream.dynamics.nonlinear import Nonlinear

__all__ = ["Adaptive", "Linear", "Nonlinear"]
