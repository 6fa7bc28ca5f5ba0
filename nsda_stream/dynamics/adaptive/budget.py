"""What a wide stream gives up, so that the cost of a row stays linear in its features."""

from typing import NamedTuple

from nsda_stream.jit.lanes import LANES, padded

MOST_BLOCK, MOST_CHUNKS = 256, 62


class Budget(NamedTuple):
    """A stored model keeps its own, until it gains a feature."""

    block: int
    """The features in each diagonal block of a covariance; a multiple of LANES."""
    remembered_chunks: int
    """For the neighbours, beside the one that each class has partly filled."""


# By the most features that it is for. Each block divides those above it.
_WIDE_BUDGETS = {
    128: Budget(64, 40),
    256: Budget(32, 24),
    512: Budget(32, 12),
}
_WIDEST_BUDGET = Budget(16, 8)
_NARROW = 96


def budget_for(features: int, *, heads_only: bool) -> Budget:
    """With `heads_only` no other expert learns correlations, so the blocks are larger."""
    if features <= (MOST_BLOCK if heads_only else _NARROW):
        return Budget(max(padded(features), LANES), MOST_CHUNKS)
    if heads_only:
        return Budget(32, MOST_CHUNKS)
    return next((each for most, each in _WIDE_BUDGETS.items() if features <= most), _WIDEST_BUDGET)
