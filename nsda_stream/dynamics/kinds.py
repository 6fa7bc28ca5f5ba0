"""Find a kind of drift by the name that config files and snapshots use."""

import inspect
from typing import Any

from nsda_stream.dynamics import Adaptive, Linear, Nonlinear
from nsda_stream.dynamics.protocol import Dynamics

BUILT_IN: tuple[type[Dynamics], ...] = (Adaptive, Linear, Nonlinear)


def dynamics_class(kind: object) -> type[Dynamics]:
    """A built-in kind, or else the latest of that name that the program has defined."""
    known = {each.kind: each for each in BUILT_IN}
    for each in reversed(_descendants(Dynamics)):
        if "kind" in vars(each) and not inspect.isabstract(each):
            known.setdefault(each.kind.lower(), each)
    if not isinstance(kind, str) or kind.lower() not in known:
        raise ValueError(f"kind must be one of {', '.join(known)}, not {kind!r}")
    return known[kind.lower()]


def _descendants(parent: Any) -> list[type[Dynamics]]:
    children: list[type[Dynamics]] = parent.__subclasses__()
    return [each for child in children for each in (child, *_descendants(child))]
