"""Classify streams whose classes drift."""

from nsda_stream import dynamics
from nsda_stream._version import __version__
from nsda_stream.classifier import NSDAClassifier
from nsda_stream.recovery import recover_time

__all__ = ["NSDAClassifier", "__version__", "dynamics", "recover_time"]
