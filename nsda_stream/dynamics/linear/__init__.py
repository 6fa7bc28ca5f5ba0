"""Linear drift: a Kalman smoother for each class, with EM for what is not given."""

from nsda_stream.dynamics.linear.description import Linear

__all__ = ["Linear"]
