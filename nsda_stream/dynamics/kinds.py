"""Find a kind of drift by the name that config files and snapshots use."""

from nsda_stream import dynamics
from nsda_stream.dynamics.protocol import Dynamics


def dynamics_class(kind: object) -> type[Dynamics]:
    classes: list[type[Dynamics]] = [getattr(dynamics, name) for name in dynamics.__all__]
    known = {
        each.kind: each for each in classes if isinstance(each, type) and issubclass(each, Dynamics)
    }
    if not isinstance(kind, str) or kind.lower() not in known:
        raise ValueError(f"kind must be one of {', '.join(known)}, not {kind!r}")
    return known[kind.lower()]
