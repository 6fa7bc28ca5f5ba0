"""The categories' part in the neighbours' distance: a learned cost for each one that differs.

This is how a category can change what the numbers mean, which no sum of terms can express.
"""

import math

from nsda_stream.dynamics.adaptive.state import Beliefs, Scratch
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import Lanes, fma, load, minimum, splat, spread, total

LEAST_BANDWIDTH = 0.1  # or rows that match exactly would silence all that nearly do
_LEAST_RELEVANCE, _MOST_RELEVANCE = 1e-3, 100.0
_RETURN_TO_EQUAL = 0.001


@lane_kernel
def _differs(beliefs: Beliefs, scratch: Scratch, chunk: int, category: int) -> Lanes:
    apart = load(beliefs.remembered_code, (chunk, category, 0)) - spread(scratch.code, category)
    return minimum(apart * apart, 1.0)


@lane_kernel
def mismatch_distances(beliefs: Beliefs, scratch: Scratch, chunk: int) -> Lanes:
    """From the row to the eight in `chunk`. A value that is missing or unseen is left out."""
    distances = load(beliefs.vacant, (chunk, 0))
    for category in range(len(scratch.code)):
        if scratch.code_uses[category]:
            differs = _differs(beliefs, scratch, chunk, category)
            distances = fma(differs, spread(beliefs.code_relevance, category), distances)
    return distances


@lane_kernel
def learn_code_relevance(beliefs: Beliefs, scratch: Scratch, forces: int, rate: float) -> None:
    """A gradient step in the logs of the costs, from the `forces` that `learn_relevance` left."""
    for category in range(len(scratch.code)):
        if scratch.code_uses[category]:
            gradient = splat(0.0)
            for index in range(forces):
                chunk = scratch.force_chunk[index]
                differs = _differs(beliefs, scratch, chunk, category)
                gradient = fma(differs, load(scratch.vote, (chunk, 0)), gradient)
            relevance = beliefs.code_relevance[category]
            relevance *= math.exp(max(min(rate * relevance * total(gradient), 1.0), -1.0))
            relevance += _RETURN_TO_EQUAL * (1 - relevance)
            beliefs.code_relevance[category] = max(
                min(relevance, _MOST_RELEVANCE), _LEAST_RELEVANCE
            )
