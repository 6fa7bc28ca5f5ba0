"""Drift by the user's own model, tracked with particles."""

from nsda_stream.dynamics.nonlinear.description import Nonlinear

__all__ = ["Nonlinear"]
