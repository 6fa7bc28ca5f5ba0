"""The backward pass, one step at a time: from step k + 1 (`later`) to step k (`cloud`)."""

from collections.abc import Iterator, Sequence

import numpy as np

from nsda_stream.arrays import Floats, Ints
from nsda_stream.inference.smc.cloud import Cloud
from nsda_stream.inference.smc.filtering import means_after
from nsda_stream.inference.smc.model import Model
from nsda_stream.inference.smc.resampling import systematic
from nsda_stream.inference.smc.streams import Purpose, Streams
from nsda_stream.jit.compiled import fast_kernel, kernel

SMOOTHERS = ("ffbsm", "simulation")
_BLOCK = 2**15  # pairs held at once; they stay in the processor's cache
_NEGLIGIBLE = -600.0  # exp is slow on the way to underflow


def smoothed_weights(
    model: Model, streams: Streams, clouds: Sequence[Cloud], last: int, smoother: str
) -> Iterator[Floats]:
    """The weights (N,) of each cloud given all of them, from the step `last` backwards."""
    count = clouds[-1].points.shape[1]
    if smoother == "simulation":
        paths = simulate_backward(model, streams, clouds, last, count)
        next(paths)
        yield clouds[-1].weights()
        for indices in paths:
            yield np.bincount(indices, minlength=count) / count
        return
    weights = clouds[-1].weights()
    yield weights
    for back in range(1, len(clouds)):
        weights = ffbsm_step(model, clouds[-back - 1], clouds[-back], weights, last - back)
        yield weights


def _whitened(model: Model, cloud: Cloud, later: Cloud, k: int) -> tuple[Floats, Floats]:
    """The transition's means and the later points, in units of the noise."""
    whitener = model.noise.whitener
    return whitener @ means_after(model, cloud, k + 1), whitener @ later.points


def ffbsm_step(model: Model, cloud: Cloud, later: Cloud, later_weights: Floats, k: int) -> Floats:
    """Marginal smoothing weights (N,): O(N^2) time, and O(N) memory."""
    if later.ancestors is None:
        return cloud.weights()
    means, points = _whitened(model, cloud, later, k)
    count = means.shape[1]
    log_weights = np.zeros(count) if cloud.log_weights is None else cloud.log_weights
    alive = np.flatnonzero(later_weights > 1e-200)
    rows = max(_BLOCK // count, 1)
    buffer, weights = np.empty((rows, count)), np.zeros(count)
    for start in range(0, len(alive), rows):
        children = alive[start : start + rows]
        block = buffer[: len(children)]
        if model.laws.gaussian_noise:
            _gaussian_block(means, points, children, log_weights, block)
        else:
            gaps = (points[:, children, None] - means[:, None]).reshape(len(means), -1)
            np.add(model.noise_log_density(gaps, k + 1).reshape(-1, count), log_weights, out=block)
        peaks = block.max(axis=1)
        _shift(block, peaks, later.ancestors[children])
        _share_out(np.exp(block, out=block), later_weights[children], weights)
    return weights / float(weights.sum())


@fast_kernel
def _gaussian_block(
    means: Floats, points: Floats, children: Ints, log_weights: Floats, block: Floats
) -> None:
    """block[s, i] = log w(i) + log p(child s | parent i), up to a constant."""
    width, count = means.shape
    for s in range(len(children)):
        for i in range(count):
            block[s, i] = log_weights[i]
        for j in range(width):
            point = points[j, children[s]]
            for i in range(count):
                block[s, i] -= 0.5 * (point - means[j, i]) * (point - means[j, i])


@fast_kernel
def _shift(block: Floats, peaks: Floats, ancestors: Ints) -> None:
    """Bring each row's peak to zero. A child that no parent explains goes to its own."""
    for s in range(len(block)):
        peak = peaks[s]
        for i in range(block.shape[1]):
            shifted = block[s, i] - peak
            block[s, i] = shifted if shifted > _NEGLIGIBLE else _NEGLIGIBLE
        if peak == -np.inf:
            block[s, ancestors[s]] = 0.0


@fast_kernel
def _share_out(block: Floats, child_weights: Floats, weights: Floats) -> None:
    """Divide each child's weight among its possible parents."""
    for s in range(len(block)):
        total = 0.0
        for i in range(block.shape[1]):
            total += block[s, i]
        share = child_weights[s] / total
        for i in range(block.shape[1]):
            weights[i] += share * block[s, i]


def simulate_backward(
    model: Model, streams: Streams, clouds: Sequence[Cloud], last: int, paths: int
) -> Iterator[Ints]:
    """Draw smoothed trajectories in O(N) a step: indices (paths,), from the step `last` backwards.

    Each takes its particle's own ancestor, which is already a draw from the backward kernel, and
    makes a Metropolis move from there (Dau and Chopin's sampler).
    """
    indices = _drawn(clouds[-1], paths, streams.at(last, Purpose.BACKWARD))
    yield indices
    for back in range(1, len(clouds)):
        cloud, later, k = clouds[-back - 1], clouds[-back], last - back
        rng = streams.at(k, Purpose.BACKWARD)
        if later.ancestors is None:
            indices = _drawn(cloud, paths, rng)
        else:
            indices = _move(model, cloud, later, indices, later.ancestors.take(indices), rng, k)
        yield indices


def _drawn(cloud: Cloud, paths: int, rng: np.random.Generator) -> Ints:
    return systematic(cloud.weights(), paths, rng)


def _move(
    model: Model,
    cloud: Cloud,
    later: Cloud,
    children: Ints,
    parents: Ints,
    rng: np.random.Generator,
    k: int,
) -> Ints:
    means, points = _whitened(model, cloud, later, k)
    count, paths = means.shape[1], len(children)
    rivals = (rng.random(paths) * count).astype(np.int64)
    if cloud.log_weights is not None:
        rivals = _drawn(cloud, count, rng).take(rivals)
    handicaps = rng.standard_exponential(paths)
    if model.laws.gaussian_noise:
        _gaussian_moves(means, points, children, rivals, handicaps, parents)
        return parents
    points = points.take(children, axis=1)
    held = model.noise_log_density(points - means.take(parents, axis=1), k + 1)
    offered = model.noise_log_density(points - means.take(rivals, axis=1), k + 1)
    return np.where(offered + handicaps > held, rivals, parents)


@kernel
def _gaussian_moves(
    means: Floats, points: Floats, children: Ints, rivals: Ints, handicaps: Floats, parents: Ints
) -> None:
    """Replace each parent by its rival where the move is accepted."""
    for path in range(len(children)):
        child, parent, rival = children[path], parents[path], rivals[path]
        lead = 2 * handicaps[path]
        for j in range(len(means)):
            held, offered = points[j, child] - means[j, parent], points[j, child] - means[j, rival]
            lead += held * held - offered * offered
        parents[path] = parent + (lead > 0) * (rival - parent)
