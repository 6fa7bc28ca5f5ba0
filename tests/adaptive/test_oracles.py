"""The kernels against dense linear algebra, SciPy and finite differences."""

import numpy as np
import pytest
from scipy import special
from scipy.stats import multivariate_t

from nsda_stream.dynamics.adaptive import PoolTracker
from nsda_stream.dynamics.adaptive.filters import FIRST_SLOPE_VAR
from nsda_stream.dynamics.adaptive.heads import DEGREES_OF_FREEDOM
from nsda_stream.dynamics.adaptive.past import sample_noise
from nsda_stream.dynamics.adaptive.recipe import FULL, LDA, NEIGHBOURS, QDA, Member, Recipe
from nsda_stream.dynamics.adaptive.smoothing import smooth_backwards
from nsda_stream.dynamics.adaptive.state import NEAR_POOL
from nsda_stream.dynamics.protocol import Settings
from tests.streams import blobs


def one_member(shared=0.0, own=1e-6, slope=0.0):
    member = Member("only", shared, own, slope, 1e6, robust=False, quadratic=True)
    return Recipe((member,), frozenset())


def trained(recipe, values, labels, positions=None, weights=None, lag=None):
    """Labels must first appear in the order 0, 1, 2."""
    tracker, names = PoolTracker(recipe, Settings(lag=lag)), tuple(range(values.shape[1]))
    classes = 0
    for index, (row, label) in enumerate(zip(values, labels, strict=True)):
        if label == classes:
            classes += 1
            tracker = tracker.widened(names, tuple(range(classes)))
        position = float(index if positions is None else positions[index])
        tracker.learn(row, label, position, 1.0 if weights is None else weights[index])
    return tracker


def joint_posterior(member, labels, steps, values, weights, classes):
    """Condition one Gaussian over every class's centroid at every row, as kriging does."""
    times = np.cumsum(steps)
    births = times[[labels.index(label) for label in range(classes)]]
    t, c = (grid.ravel() for grid in np.meshgrid(times, np.arange(classes), indexing="ij"))
    age = np.maximum(t - births[c], 0)
    low, high = np.minimum.outer(age, age), np.maximum.outer(age, age)
    own = member.own_drift * low + member.slope_drift * (
        FIRST_SLOPE_VAR * low * high + low**2 * (3 * high - low) / 6
    )
    prior = member.shared_drift * np.minimum.outer(t, t) + np.equal.outer(c, c) * own
    seen = np.arange(len(labels)) * classes + labels
    offsets = np.eye(classes)[c]  # each class starts anywhere: a flat prior
    system = np.block(
        [
            [prior[np.ix_(seen, seen)] + np.diag(1 / weights), offsets[seen]],
            [offsets[seen].T, np.zeros((classes, classes))],
        ]
    )
    cross = np.hstack([prior[:, seen], offsets])
    solved = np.linalg.solve(system, cross.T).T
    mean = solved[:, : len(seen)] @ values
    variance = np.diag(prior) - (solved * cross).sum(axis=1)
    born = (t >= births[c]).reshape(-1, classes)
    return mean.reshape(len(times), classes, -1), variance.reshape(-1, classes), born


@pytest.mark.parametrize("lag", [None, 12])
@pytest.mark.parametrize("drifts", [(0, 0.05, 0), (0.1, 0.01, 0), (0, 1e-3, 1e-4)])
def test_filter_and_smoother_match_the_joint_gaussian(drifts, lag):
    rng = np.random.default_rng(1)
    labels = [0, 1, *rng.integers(2, size=10).tolist(), 2, *rng.integers(3, size=27).tolist()]
    values = rng.uniform(size=(40, 2))
    positions = np.cumsum(rng.choice([1, 1, 1, 6], size=40))
    weights = rng.choice([0.5, 1.0, 3.0], size=40)
    recipe = one_member(*drifts)
    steps = trained(recipe, values, labels, positions)._layout.stats.journal_steps[:40]
    assert steps.max() > 2
    mean, variance, born = joint_posterior(recipe.members[0], labels, steps, values, weights, 3)

    tracker = trained(recipe, values, labels, positions, weights, lag)
    path = tracker.smooth(refit=False)
    kept = slice(-len(path.positions), None)
    assert len(path.positions) == (40 if lag is None else lag + 1)
    assert path.positions.tolist() == positions[kept].tolist()
    ours = np.array([each.variance[0] for each in smooth_backwards(tracker._layout)])[::-1]
    born = born[kept]
    np.testing.assert_allclose(path.mean.swapaxes(0, 1)[born], mean[kept][born], atol=1e-8)
    np.testing.assert_allclose(ours[born], variance[kept][born], atol=1e-8)


def correlated_classes(rows, features, seed=0):
    rng = np.random.default_rng(seed)
    roots = np.eye(features) + 0.3 * rng.normal(size=(2, features, features)) / features**0.5
    labels = np.arange(rows) % 2
    values = np.einsum("nij,nj->ni", roots[labels], rng.normal(size=(rows, features)))
    return values + labels[:, None], labels.tolist(), roots @ roots.swapaxes(1, 2)


def covariance_of(layout, owner):
    """In model units, from the whitener's blocks."""
    features, block = layout.plan.features, layout.plan.block
    rows = layout.beliefs.whitener[owner].swapaxes(1, 2).reshape(-1, block)[:features]
    whitener = np.zeros((features, features + block))
    for feature, row in enumerate(rows):
        start = feature - feature % block
        whitener[feature, start : start + block] = row
    return np.linalg.inv(whitener[:, :features].T @ whitener[:, :features])


@pytest.mark.parametrize("missing_share", [0.0, 0.15])
def test_covariances_converge_to_the_truth(missing_share):
    values, labels, truth = correlated_classes(20_000, 11)
    values[20:][np.random.default_rng(1).random((19_980, 11)) < missing_share] = np.nan
    layout = trained(one_member(), values, labels, lag=0)._layout
    units = 4 * np.outer(*[layout.beliefs.half_unit[:11]] * 2)
    np.testing.assert_allclose(sample_noise(layout)[0] * units, truth.mean(axis=0), atol=0.05)
    for label in (0, 1):
        np.testing.assert_allclose(
            covariance_of(layout, 1 + label) * units, truth[label], atol=0.08
        )


@pytest.mark.parametrize("features", [1, 2, 8, 13, 300])
@pytest.mark.parametrize("missing_share", [0.0, 0.4])
def test_heads_are_student_t_densities_of_the_observed_features(features, missing_share):
    values, labels, _ = correlated_classes(81, features)
    tracker = trained(one_member(own=0.01), values[:-1], labels[:-1])
    row = values[-1].copy()
    row[1:][np.random.default_rng(2).random(features - 1) < missing_share] = np.nan
    tracker.predict(row, 80.0)

    layout, seen = tracker._layout, ~np.isnan(row)
    for head, owners in ((LDA, (0, 0)), (QDA, (1, 2))):
        densities = [
            multivariate_t(
                layout.beliefs.mean[0, label, :features][seen],
                covariance_of(layout, owner)[np.ix_(seen, seen)]
                * (1.01 + layout.beliefs.mean_var[0, label]),
                df=DEGREES_OF_FREEDOM,
                allow_singular=True,
            ).logpdf(layout.scratch.row[:features][seen])
            for label, owner in enumerate(owners)
        ]
        scores = layout.scratch.scores[head]
        assert scores[1] - scores[0] == pytest.approx(densities[1] - densities[0], abs=1e-6)


def ordered_blobs(**arguments):
    values, labels = blobs(**arguments)
    order = list(dict.fromkeys(labels))
    return values, [order.index(label) for label in labels]


def test_neighbours_vote_as_a_kernel_over_the_rows_remembered():
    values, labels = ordered_blobs(rows=101, features=5, apart=1.5)
    tracker = trained(FULL, values[:-1], labels[:-1])
    tracker.predict(values[-1], 100.0)
    beliefs = tracker._layout.beliefs
    metric = beliefs.relevance[:5] / (beliefs.variance[:5] * 4 * beliefs.half_unit[:5] ** 2)
    distances = (values[:-1] - values[-1]) ** 2 @ metric
    bandwidth = distances.min() + 5e-10
    votes = np.bincount(labels[:-1], (bandwidth / (distances + bandwidth)) ** 8)
    scores = tracker._layout.scratch.scores[NEIGHBOURS, :3]
    np.testing.assert_allclose(scores, np.log(votes / votes.sum() + 0.02 / 3), atol=1e-9)


def test_pooling_is_a_softmax_whose_weights_follow_the_gradient():
    values, labels = ordered_blobs(rows=301, apart=1.0)
    tracker = trained(FULL._replace(learns_horizon=False), values[:-1], labels[:-1], lag=5)
    proba = tracker.predict(values[-1], 300.0).copy()
    layout, label = tracker._layout, labels[-1]
    opinions = layout.scratch.opinions[:, :3].copy()
    weights = layout.stats.weights[NEAR_POOL].copy()
    np.testing.assert_allclose(proba, special.softmax(weights @ opinions), atol=1e-10)

    def log_odds(weights):
        return special.logit(special.softmax(weights @ opinions)[label])

    nudges = 1e-6 * np.eye(len(weights))
    slopes = [(log_odds(weights + each) - log_odds(weights - each)) / 2e-6 for each in nudges]
    tracker.learn(values[-1], label, 300.0, 1.0)
    np.testing.assert_allclose(layout.scratch.gradient, slopes, atol=1e-6)
    assert (layout.stats.weights >= 0).all()
    assert np.linalg.eigvalsh(layout.stats.weight_cov[NEAR_POOL]).min() > -1e-12
