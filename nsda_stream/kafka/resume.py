"""Where a partition resumes, given what the broker still holds."""

from typing import NamedTuple

from nsda_stream.kafka.settings import Settings
from nsda_stream.kafka.state import Mark


class Found(NamedTuple):
    """What the broker holds for one input partition."""

    earliest: int
    end: int
    committed: int | None
    committed_records: int | None
    """None unless this service made the commit."""


class Resumption(NamedTuple):
    start: int
    """The offset to read from."""
    target: int
    """The records before this offset have been answered, and are only learned again."""
    records: int | None = None
    """How many records the group had taken at the target, if that is known."""
    gap: str | None = None
    """What has been lost. The offsets are then the nearest that can be had."""


def plan(found: Found, model: Mark | None, settings: Settings) -> Resumption:
    """`model` is where the restored model stands; None if the partition has no state."""
    wanted = _without_state(found, settings) if model is None else _with(model, found, settings)
    start, target, _, gap = wanted
    if target > found.end:
        gap = (
            f"the committed offset {target} is past the end of the partition, {found.end}: "
            "the topic was recreated or truncated"
        )
        return Resumption(found.earliest, found.earliest, gap=gap)
    if target < found.earliest:
        gap = (
            f"the committed offset {target} has expired: the earliest record is now at "
            f"{found.earliest}, so records were deleted before they were answered"
        )
        return Resumption(found.earliest, found.earliest, gap=gap)
    if start < found.earliest:
        gap = (
            f"the model cannot be rebuilt exactly: its snapshot is at offset {start} and must "
            f"relearn up to {target}, but retention has deleted the input before {found.earliest}"
        )
        return Resumption(found.earliest, target, gap=gap)
    return wanted


def _without_state(found: Found, settings: Settings) -> Resumption:
    if found.committed is None:
        start = found.earliest if settings.start == "earliest" else found.end
        return Resumption(start, start)
    if not found.committed_records:  # an operator chose where a new group starts
        return Resumption(found.committed, found.committed)
    gap = (
        f"the group has answered {found.committed_records} records, but the state topic "
        f"{settings.state!r} holds no model for them: it was deleted or emptied"
    )
    return Resumption(found.committed, found.committed, gap=gap)


def _with(model: Mark, found: Found, settings: Settings) -> Resumption:
    if found.committed is None:
        gap = (
            "the group's committed offset has expired or was deleted; the snapshot is at offset "
            f"{model.offset}, and any answers made after it would be repeated"
        )
        # Without transactions, a crash can fall between the first snapshot and the first commit.
        harmless = settings.at_least_once and not model.records
        return Resumption(model.offset, model.offset, gap=None if harmless else gap)
    if found.committed >= model.offset:
        return Resumption(model.offset, found.committed, found.committed_records)
    if found.committed_records is not None:  # likewise, between any snapshot and its commit
        return Resumption(model.offset, model.offset)
    gap = (
        f"the group's offset was moved back to {found.committed}, but the model has learned "
        f"up to {model.offset}, and would learn those records twice"
    )
    return Resumption(found.committed, found.committed, gap=gap)
