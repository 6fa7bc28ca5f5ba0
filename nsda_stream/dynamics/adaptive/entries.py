"""A bounded hash table, with an entry for each term of the category experts.

It is set-associative: a key can only be in the eight slots of its bucket, so a search takes the
same time however many keys there have been. Keys are kept whole, so an unseen one finds nothing.
A full bucket gives up its least used entry, and the table grows once it has lost too many.
"""

import numpy as np

from nsda_stream.dynamics.adaptive.state import Plan, Statistics
from nsda_stream.jit.compiled import lane_kernel

WAYS = 8
ABSENT = -1
FIRST_SLOTS = 64
_SMALL = 4096  # slots; past this, keys that come only once cannot make the table grow
_MOST_SLOTS, _MOST_CELLS, _FEWEST_AT_MOST = 2**16, 2**19, 1024
_SLOTS_PER_LOSS = 64
_ROWS_THAT_HALVE_WORTH = 20_000.0
_ODD = tuple(map(np.uint64, (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x14057B7EF767814F)))


def most_slots(classes: int) -> int:
    """The size at which the table of a model with this many `classes` stops growing."""
    affordable = _MOST_CELLS >> max(classes - 1, 0).bit_length()
    return max(_FEWEST_AT_MOST, min(_MOST_SLOTS, affordable))


@lane_kernel
def key_of(first: int, second: int) -> int:
    """A positive key of 61 bits, which depends on every bit of both numbers."""
    mixed = (np.uint64(first) * _ODD[0] + np.uint64(second)) * _ODD[1]  # unsigned, so they wrap
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _ODD[2]
    return int(np.int64(mixed >> np.uint64(4))) | 2**60


@lane_kernel
def _bucket_start(stats: Statistics, key: int) -> int:
    return key & (len(stats.entry_key) - WAYS)


@lane_kernel
def find(stats: Statistics, key: int) -> int:
    """The slot of `key`, or ABSENT."""
    start, found = _bucket_start(stats, key), ABSENT
    for way in range(WAYS):
        if stats.entry_key[start + way] == key:
            found = start + way
    return found


@lane_kernel
def claim(plan: Plan, stats: Statistics, key: int) -> int:
    """A cleared slot for a new `key`; ABSENT if the row at hand uses its whole bucket."""
    start, slot, least = _bucket_start(stats, key), ABSENT, np.inf
    for other in range(start, start + WAYS):
        if stats.entry_key[other] == 0:
            slot = other
            break
        age = stats.rows - stats.entry_row[other]
        worth = stats.entry_uses[other] / (age + _ROWS_THAT_HALVE_WORTH)
        if age > 0 and worth < least:
            slot, least = other, worth
    slots = len(stats.entry_key)
    if slot == ABSENT or stats.entry_uses[slot] > (slots >= _SMALL):
        stats.entries_lost += 1
        stats.must_grow = slots < plan.most_slots and stats.entries_lost > slots // _SLOTS_PER_LOSS
    if slot != ABSENT:
        stats.entry_key[slot], stats.entry_uses[slot], stats.entry_row[slot] = key, 0, stats.rows
        for expert in range(2):
            for label in range(stats.entry_mean.shape[2]):
                stats.entry_mean[slot, expert, label] = 0.0
                stats.entry_certainty[slot, expert, label] = 0.0
    return slot


def rehash(source: Statistics, target: Statistics) -> None:
    """Refill `target`'s table from one of another size; where they crowd, the most used stay."""
    target.entries_lost = 0
    kept = np.flatnonzero(source.entry_key)
    starts = source.entry_key[kept] & (len(target.entry_key) - WAYS)
    order = np.lexsort((-source.entry_uses[kept], starts))
    kept, starts = kept[order], starts[order]
    ways = np.arange(len(kept)) - np.searchsorted(starts, starts)
    kept, slots = kept[ways < WAYS], (starts + ways)[ways < WAYS]
    for name, field in target.fields.items():
        if field.axes[:1] == ("slots",):
            old, new = getattr(source, name), getattr(target, name)
            new[...] = 0
            new[(slots, *map(slice, old.shape[1:]))] = old[kept]
