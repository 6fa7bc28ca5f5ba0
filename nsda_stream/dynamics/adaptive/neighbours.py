"""The short memory: the last few hundred rows vote, the nearest loudest.

It covers classes that are far from Gaussian. The distance weighs each feature by a relevance that
is learned as in neighbourhood components analysis, so that noise features fade.
"""

from nsda_stream.dynamics.adaptive.mismatches import (
    LEAST_BANDWIDTH,
    learn_code_relevance,
    mismatch_distances,
)
from nsda_stream.dynamics.adaptive.recipe import NEIGHBOURS
from nsda_stream.dynamics.adaptive.state import FAR, Beliefs, Plan, Scratch, Statistics
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import (
    LANES,
    Lanes,
    exp,
    fma,
    least,
    load,
    log,
    maximum,
    minimum,
    splat,
    spread,
    store,
    total,
)

_KERNEL_POWER = 8.0  # three squarings
_DOUBT = 0.02  # the share of the vote that goes to no class in particular
_LEARNING_RATE = 0.25
_RETURN_TO_EQUAL = 0.001


@lane_kernel
def _measure_four_chunks(plan: Plan, beliefs: Beliefs, scratch: Scratch, a: int) -> Lanes:
    """Add the numbers' part to `scratch.distance` from chunk `a` on, and return the least.

    Four at once share each load of the row. Past the end, the last chunk is measured again.
    """
    last, points, out = beliefs.chunks_used - 1, beliefs.remembered, scratch.distance
    b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
    to_a, to_b, to_c, to_d = (
        load(out, (a, 0)),
        load(out, (b, 0)),
        load(out, (c, 0)),
        load(out, (d, 0)),
    )
    for feature in range(plan.features):
        value, metric = spread(scratch.row, feature), spread(scratch.metric, feature)
        to_a = _add_square(to_a, load(points, (a, feature, 0)) - value, metric)
        to_b = _add_square(to_b, load(points, (b, feature, 0)) - value, metric)
        to_c = _add_square(to_c, load(points, (c, feature, 0)) - value, metric)
        to_d = _add_square(to_d, load(points, (d, feature, 0)) - value, metric)
    store(out, (a, 0), to_a)
    store(out, (b, 0), to_b)
    store(out, (c, 0), to_c)
    store(out, (d, 0), to_d)
    return minimum(minimum(to_a, to_b), minimum(to_c, to_d))


@lane_kernel
def _add_square(summed: Lanes, apart: Lanes, metric: Lanes) -> Lanes:
    return fma(apart * metric, apart, summed)


@lane_kernel
def score_neighbours(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    for at in range(0, plan.features, LANES):
        relevance = load(beliefs.relevance, at) * load(scratch.usable, at)
        store(scratch.metric, at, relevance / (load(beliefs.variance, at) + 1e-100))
    for chunk in range(beliefs.chunks_used):
        store(scratch.distance, (chunk, 0), mismatch_distances(beliefs, scratch, chunk))
    nearest = splat(FAR)
    for chunk in range(0, beliefs.chunks_used, 4):
        nearest = minimum(nearest, _measure_four_chunks(plan, beliefs, scratch, chunk))
    scratch.bandwidth = least(nearest) + 1e-10 * max(scratch.usable_count, 1)
    if len(scratch.code):
        scratch.bandwidth += LEAST_BANDWIDTH
    _count_votes(beliefs, scratch)
    for at in range(0, beliefs.classes, LANES):
        share = load(scratch.vote_share, at) + _DOUBT / beliefs.classes
        store(scratch.scores, (NEIGHBOURS, at), log(share))


@lane_kernel
def _count_votes(beliefs: Beliefs, scratch: Scratch) -> None:
    """Leaves each row's closeness in `scratch.distance`, and its vote in `scratch.vote`."""
    bandwidth = scratch.bandwidth
    for label in range(beliefs.classes):
        store(scratch.class_votes, (label, 0), 1e-200)
    all_votes = splat(1e-200 * beliefs.classes)
    for chunk in range(beliefs.chunks_used):
        closeness = maximum(bandwidth / (load(scratch.distance, (chunk, 0)) + bandwidth), 1e-12)
        store(scratch.distance, (chunk, 0), closeness)
        vote = closeness * closeness
        vote *= vote
        vote *= vote * load(beliefs.remembered_weight, (chunk, 0))
        store(scratch.vote, (chunk, 0), vote)
        owner = (beliefs.chunk_class[chunk], 0)
        store(scratch.class_votes, owner, load(scratch.class_votes, owner) + vote)
        all_votes += vote
    scratch.all_votes = total(all_votes)
    for label in range(beliefs.classes):
        scratch.vote_share[label] = total(load(scratch.class_votes, (label, 0))) / scratch.all_votes


@lane_kernel
def learn_relevance(
    plan: Plan, beliefs: Beliefs, scratch: Scratch, label: int, weight: float
) -> None:
    """A gradient step, in the logs of the relevances, on the log of the right class's share."""
    share = scratch.vote_share[label]
    if not 0.01 < share < 0.97:
        return
    for feature in range(plan.features):
        store(scratch.relevance_gradient, (feature, 0), 0.0)
    forces = 0
    for chunk in range(beliefs.chunks_used):
        vote = load(scratch.vote, (chunk, 0))
        if total(vote) < 1e-3 * scratch.all_votes:
            continue
        wrongness = share - 1 if beliefs.chunk_class[chunk] == label else share
        force = vote * load(scratch.distance, (chunk, 0)) * wrongness
        store(scratch.vote, (chunk, 0), force)
        scratch.force_chunk[forces], forces = chunk, forces + 1
        for feature in range(plan.features):
            apart = load(beliefs.remembered, (chunk, feature, 0)) - spread(scratch.row, feature)
            store(
                scratch.relevance_gradient,
                (feature, 0),
                fma(apart * apart, force, load(scratch.relevance_gradient, (feature, 0))),
            )
    rate = (
        _LEARNING_RATE
        * weight
        * _KERNEL_POWER
        / (scratch.all_votes * scratch.bandwidth * (share + 0.2))
    )
    for feature in range(plan.features):
        scratch.metric[feature] *= rate * total(load(scratch.relevance_gradient, (feature, 0)))
    _rescale_relevance(plan, beliefs, scratch)
    learn_code_relevance(beliefs, scratch, forces, rate)


@lane_kernel
def _rescale_relevance(plan: Plan, beliefs: Beliefs, scratch: Scratch) -> None:
    """Multiply by exp(`scratch.metric`), and bring the usable features' mean back to 1."""
    summed = splat(0.0)
    for at in range(0, plan.features, LANES):
        relevance = load(beliefs.relevance, at) * exp(
            maximum(minimum(load(scratch.metric, at), 1.0), -1.0)
        )
        store(beliefs.relevance, at, relevance)
        summed = fma(relevance, load(scratch.usable, at), summed)
    scale = (1 - _RETURN_TO_EQUAL) * scratch.usable_count / (total(summed) + 1e-100)
    for at in range(0, plan.features, LANES):
        relevance = load(beliefs.relevance, at)
        change = fma(relevance, scale - 1, _RETURN_TO_EQUAL)
        store(beliefs.relevance, at, fma(change, load(scratch.usable, at), relevance))


@lane_kernel
def remember(
    plan: Plan, beliefs: Beliefs, stats: Statistics, scratch: Scratch, label: int, weight: float
) -> None:
    if stats.open_slots[label] == 0:
        _open_chunk(beliefs, stats, label)
    chunk = stats.open_chunk[label]
    stats.open_slots[label] -= 1
    slot = stats.open_slots[label]
    for feature in range(plan.features):
        beliefs.remembered[chunk, feature, slot] = scratch.row[feature]
    for category in range(len(scratch.code)):
        beliefs.remembered_code[chunk, category, slot] = scratch.code[category]
    beliefs.remembered_weight[chunk, slot] = weight
    beliefs.vacant[chunk, slot] = 0.0


@lane_kernel
def _open_chunk(beliefs: Beliefs, stats: Statistics, label: int) -> None:
    """Give the class a chunk that was never used, or else the oldest."""
    if beliefs.chunks_used < len(beliefs.chunk_class):
        chunk = beliefs.chunks_used
        beliefs.chunks_used += 1
    else:
        chunk = stats.next_chunk
        stats.next_chunk = (chunk + 1) % beliefs.chunks_used
        if stats.open_chunk[beliefs.chunk_class[chunk]] == chunk:
            stats.open_slots[beliefs.chunk_class[chunk]] = 0
    beliefs.chunk_class[chunk] = label
    store(beliefs.remembered_weight, (chunk, 0), 0.0)
    store(beliefs.vacant, (chunk, 0), FAR)
    stats.open_chunk[label] = chunk
    stats.open_slots[label] = LANES
