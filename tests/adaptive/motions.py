"""Simulated classes that move in known ways, for the tests and benchmarks of following."""

import numpy as np

ROWS = 6000


def _sample(paths, seed, shares=None, run=1):
    """Unit Gaussians around `paths` (classes, rows, 2), drawn by `shares` (classes, rows)."""
    rng, paths = np.random.default_rng(seed), np.array(paths)
    shares = np.ones(paths.shape[:2]) if shares is None else np.array(shares)
    bounds = np.cumsum(shares / shares.sum(axis=0), axis=0)[:-1]
    labels = (rng.random(ROWS // run).repeat(run) > bounds).sum(axis=0)
    return paths[labels, np.arange(ROWS)] + rng.normal(size=(ROWS, 2)), labels.tolist()


def _path(*corners):
    """Straight lines between points that are evenly spaced in time."""
    times = np.linspace(0, ROWS, len(corners))
    return np.column_stack([np.interp(range(ROWS), times, axis) for axis in np.array(corners).T])


def _share(*corners):
    return np.interp(range(ROWS), np.linspace(0, ROWS, len(corners)), corners)


def stand(seed):
    return _sample([_path((0, 0)), _path((5, 0))], seed)


def stand_overlapping(seed):
    return _sample([_path((0, 0)), _path((1.5, 0))], seed)


def travel(seed):
    return _sample([_path((0, 0), (40, 0)), _path((5, 0), (45, 0))], seed)


def travel_overlapping(seed):
    return _sample([_path((0, 0), (10, 0)), _path((2, 0), (12, 0))], seed)


def rotate(seed, run=1):
    angles = np.linspace(0, 4 * np.pi, ROWS) + np.arange(3)[:, None] * 2 * np.pi / 3
    return _sample(4 * np.stack([np.cos(angles), np.sin(angles)], axis=2), seed, run=run)


def rotate_in_runs(seed):
    return rotate(seed, run=10)


def rotate_in_long_runs(seed):
    """Every class comes at the start, but later one is often away while another takes its place."""
    values, labels = rotate(seed, run=400)
    first_values, first_labels = rotate(seed)
    return np.vstack([first_values[:400], values[400:]]), first_labels[:400] + labels[400:]


def cross(seed):
    """Each crosses the other's track, three deviations from the other."""
    return _sample([_path((-15, 0), (15, 0)), _path((0, -10.8), (0, 19.2))], seed)


def collide(seed):
    """They pass through each other."""
    return _sample([_path((-15, 0), (15, 0)), _path((15, 0), (-15, 0))], seed)


def halt(seed):
    return _sample([_path((0, 0), (20, 0), (20, 0)), _path((5, 0), (25, 0), (25, 0))], seed)


def turn_back(seed):
    return _sample([_path((0, 0), (20, 0), (0, 0)), _path((5, 0), (25, 0), (5, 0))], seed)


def vanish(seed):
    """The last class stops coming for a third of the stream, while all three travel."""
    paths = [_path((x, y), (x + 20, y)) for x, y in ((0, 0), (6, 0), (3, 6))]
    return _sample(paths, seed, [_share(1), _share(1), _share(1, 1, 0, 0, 0, 1, 1)])


def change_shares(seed):
    paths = [_path((0, 0), (25, 0)), _path((5, 0), (30, 0))]
    return _sample(paths, seed, [_share(1, 0.1, 1, 1), _share(1, 1, 1, 0.1)])


def jump(seed):
    """Halfway, both jump as far as they stand apart."""
    shift = np.outer(np.arange(ROWS) >= ROWS // 2, [5, 0])
    return _sample([_path((0, 0)) + shift, _path((5, 0)) + shift], seed)


def two_clusters_each(seed):
    """A chessboard of four clusters that travels."""
    corners = ((0, 0), (6, 0), (6, 6), (0, 6))
    values, clusters = _sample([_path((x, y), (x + 20, y + 10)) for x, y in corners], seed)
    return values, [cluster % 2 for cluster in clusters]


MOTIONS = {
    "stand still": stand,
    "stand still and overlap": stand_overlapping,
    "travel": travel,
    "travel and overlap": travel_overlapping,
    "rotate": rotate,
    "rotate, and come in runs of 10": rotate_in_runs,
    "rotate, and come in runs of 400": rotate_in_long_runs,
    "cross each other's tracks": cross,
    "pass through each other": collide,
    "travel and halt": halt,
    "turn back": turn_back,
    "vanish and return": vanish,
    "change their shares": change_shares,
    "jump": jump,
    "have two clusters each": two_clusters_each,
}
