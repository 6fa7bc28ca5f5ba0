"""The paper's nonlinear experiments, and a stream on which the drift function matters.

    python scripts/experiments/nonlinear.py [--runs 1000] [--figures docs/figures] [PART ...]

The paper does not give its drift function. Ours turns the plane about the origin, by more the
further out a centroid is. The initial states, sample sizes and noise levels are the paper's.
"""

import argparse
import logging
import os
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.svm import SVC

from nsda_stream import NSDAClassifier, dynamics
from nsda_stream.dynamics.nonlinear.transitions import rotation

SWIRL = {"angle": 0.2, "twist": 0.1}
Q = 0.02
MEAN0 = {0: [1.0, 2.0], 1: [1.0, 3.0]}
HORIZONS = (4, 6, 8, 10, 12)
TEST_ROWS = 25  # a class and a step
COLOURS = ("#0072b2", "#d55e00")
NSLDA, LDA, SVM = "NSLDA", "Pooled LDA", "Pooled RBF SVM"
ALONE, TRUE = "Each step alone", "True centroids"


class Condition(NamedTuple):
    R: float = 0.01
    counts: tuple[int, int] = (10, 10)
    scarce_step: int | None = None


CONDITIONS = {
    "Low noise": Condition(),
    "High noise": Condition(R=0.1),
    "One sample at k = 4": Condition(scarce_step=4),
    "Classes 10 to 3": Condition(counts=(10, 3)),
}


class Rows(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    k: np.ndarray

    def frame(self):
        return pd.DataFrame(self.X, columns=["x", "y"])


def centroid_paths(rng, horizon):
    """(steps, classes, 2)"""
    paths = [rng.normal(list(MEAN0.values()))]
    for k in range(1, horizon + 1):
        paths.append(rng.normal(rotation(paths[-1], k, **SWIRL), Q**0.5))
    return np.array(paths)


def draw_rows(rng, paths, condition):
    counts = np.tile(condition.counts, (len(paths), 1))
    if condition.scarce_step is not None:
        counts[condition.scarce_step] = 1
    k, y = (np.repeat(grid.ravel(), counts.ravel()) for grid in np.indices(counts.shape))
    return Rows(rng.normal(paths[k, y], condition.R**0.5), y, k)


def fit_nslda(train, R, proposal="auto"):
    drift = dynamics.Nonlinear(
        "rotation", params=SWIRL, Q=Q, R=R, mean0=MEAN0, cov0=1, proposal=proposal
    )
    model = NSDAClassifier(drift, discriminant="lda", lag=None)
    model.learn_many(train.frame(), pd.Series(train.y), t=train.k)
    return model


def nearest_rule(centroids, test, condition):
    """LDA with the true noise and priors."""
    distances = ((test.X[:, None] - centroids[test.k]) ** 2).sum(axis=2)
    return (np.log(condition.counts) - distances / (2 * condition.R)).argmax(axis=1)


def one_run(rng, horizon, condition):
    """Each rule's error over k = 0..T on new rows, weighted by the classes' shares in training."""
    paths = centroid_paths(rng, horizon)
    train = draw_rows(rng, paths, condition)
    test = draw_rows(rng, paths, Condition(condition.R, (TEST_ROWS, TEST_ROWS)))
    step_means = train.frame().groupby([train.k, train.y]).mean().to_numpy().reshape(paths.shape)
    answers = {
        NSLDA: fit_nslda(train, condition.R).predict_many(test.frame(), t=test.k).to_numpy(),
        LDA: LinearDiscriminantAnalysis().fit(train.X, train.y).predict(test.X),
        SVM: SVC().fit(train.X, train.y).predict(test.X),
        ALONE: nearest_rule(step_means, test, condition),
        TRUE: nearest_rule(paths, test, condition),
    }
    weights = np.take(condition.counts, test.y)
    return {name: np.average(found != test.y, weights=weights) for name, found in answers.items()}


def error_table(title, cases, runs):
    """Print and return the mean error (cases, rules) and its standard error."""
    results = {
        name: pd.DataFrame([one_run(np.random.default_rng(run), *case) for run in range(runs)])
        for name, case in cases.items()
    }
    mean, spread = (
        pd.DataFrame({name: errors.agg(how) for name, errors in results.items()}).T
        for how in ("mean", "sem")
    )
    print_table(title, mean.map("{:.4f}".format))
    print("Largest standard errors:", spread.max().round(4).to_dict())
    return mean, spread


def print_table(title, table):
    print(f"\n| {title} | {' | '.join(table.columns)} |\n|{'---|' * (table.shape[1] + 1)}")
    for name, cells in table.iterrows():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def horizons(runs, figures):
    mean, spread = error_table("T", {T: (T, Condition()) for T in HORIZONS}, runs)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    styles = {LDA: ("^--", "#666666"), SVM: ("o--", "#009e73"), NSLDA: ("s-", "black")}
    for name, (style, colour) in styles.items():
        axes.errorbar(HORIZONS, mean[name], 2 * spread[name], fmt=style, color=colour, label=name)
    axes.set(xlabel="Horizon T", ylabel="Mean error over k = 0..T", xticks=HORIZONS, ylim=(0, None))
    axes.set_title(f"Nonlinear drift: {runs:,} runs, with two standard errors")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(figures / "nonlinear-errors.png", dpi=120)


def conditions(runs, figures):
    error_table("Condition", {name: (6, each) for name, each in CONDITIONS.items()}, runs)


def boundaries(runs, figures, seed=3, steps=(0, 2, 4, 6)):
    paths = centroid_paths(np.random.default_rng(seed), 6)
    middle = (paths.max(axis=(0, 1)) + paths.min(axis=(0, 1))) / 2
    reach = np.ptp(paths, axis=(0, 1)).max() / 2 + 0.9
    xs, ys = np.meshgrid(*(np.linspace(each - reach, each + reach, 80) for each in middle))
    plane = np.column_stack([xs.ravel(), ys.ravel()])
    figure = Figure(figsize=(9.6, 10), layout="constrained")
    panels = figure.subplots(len(CONDITIONS), len(steps), sharex=True, sharey=True)
    styles = {NSLDA: ("black", "solid"), LDA: ("#666666", "dashed"), SVM: ("#009e73", "dotted")}
    for row, (name, condition) in zip(panels, CONDITIONS.items(), strict=True):
        train = draw_rows(np.random.default_rng(seed), paths, condition)
        model = fit_nslda(train, condition.R)
        rules = {LDA: LinearDiscriminantAnalysis(), SVM: SVC()}
        scores = {n: r.fit(train.X, train.y).decision_function(plane) for n, r in rules.items()}
        for axes, k in zip(row, steps, strict=True):
            proba = model.predict_proba_many(pd.DataFrame(plane, columns=["x", "y"]), t=k)
            scores[NSLDA] = np.log(proba[1] + 1e-300) - np.log(proba[0] + 1e-300)
            for rule, (colour, dashes) in styles.items():
                surface = np.reshape(scores[rule], xs.shape)
                axes.contour(xs, ys, surface, [0], colors=colour, linestyles=dashes)
            colours, now = np.take(COLOURS, train.y), train.k == k
            axes.scatter(*train.X[~now].T, s=6, c=colours[~now], alpha=0.15, linewidths=0)
            axes.scatter(*train.X[now].T, s=22, c=colours[now], edgecolors="white", linewidths=0.4)
            axes.set(aspect="equal", title=f"k = {k}" if row[0] is panels[0, 0] else None)
        row[0].set_ylabel(name)
    keys = [Line2D([], [], color=c, linestyle=d, label=rule) for rule, (c, d) in styles.items()]
    for label, colour in enumerate(COLOURS):
        keys.append(Line2D([], [], color=colour, marker="o", linestyle="", label=f"Class {label}"))
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(figures / "nonlinear-boundaries.png", dpi=100)


def proposals(runs, figures):
    """The paper's low-noise setting under each proposal."""
    table = {}
    for proposal in ("adapted", "paper", "bootstrap"):
        sizes, collapses, gaps = [], [], []
        for run in range(runs):
            rng = np.random.default_rng(run)
            paths = centroid_paths(rng, 6)
            model = fit_nslda(draw_rows(rng, paths, Condition()), Condition().R, proposal)
            report, path = model.diagnostics(), model.smooth()
            sizes += report["ess"].values()
            collapses += report["collapses"].values()
            gaps += [path.mean[label] - paths[:, label] for label in MEAN0]
        table[proposal] = {
            "Median ESS of 1,000, at k = 6": f"{np.median(sizes):.0f}",
            "Steps collapsed": f"{np.mean(collapses) / len(paths):.1%}",
            "RMSE of the centroid": f"{np.sqrt(np.mean(np.square(gaps))):.3f}",
        }
    print_table("Proposal", pd.DataFrame(table).T)


def van_der_pol(z, k, stiffness):
    """One unit of time of the oscillator, in ten steps of Euler's semi-implicit method."""
    x, y = z.T
    for _ in range(10):
        y = y + 0.1 * (stiffness * (1 - x * x) * y - x)
        x = x + 0.1 * y
    return np.column_stack([x, y])


def oscillating_stream(rng, steps=400):
    """Two classes that start near each other on one limit cycle; two rows a step."""
    z = np.array([[2.0, 0.0], [1.5, -0.7]])
    for k in range(steps):
        z = rng.normal(van_der_pol(z, k, 1.5), 0.05)
        for label in rng.integers(2, size=2).tolist():
            yield dict(zip("xy", rng.normal(z[label], 0.2).tolist(), strict=True)), label, k


def stream(runs, figures):
    """Each row is predicted and then learned."""
    given = {"params": {"stiffness": 1.5}, "Q": 0.05**2, "R": 0.2**2}
    rivals = {
        "`Nonlinear`, true parameters": dynamics.Nonlinear(van_der_pol, **given),
        "`Nonlinear`, learning `stiffness`, `Q` and `R`": dynamics.Nonlinear(
            van_der_pol, params={"stiffness": 0.5}, learn=["stiffness"]
        ),
        "`Linear()`": dynamics.Linear(),
        "`Adaptive()`": dynamics.Adaptive(),
        "`Nonlinear()`, a random walk": dynamics.Nonlinear(),
    }
    table = {}
    for name, drift in rivals.items():
        accuracies = []
        for run in range(max(runs // 100, 2)):
            model, hits = NSDAClassifier(drift), []
            for x, label, k in oscillating_stream(np.random.default_rng(run)):
                hits.append(model.predict_one(x, t=k) == label)
                model.learn_one(x, label, t=k)
            accuracies.append(100 * np.mean(hits))
        table[name] = {
            "Accuracy, %": f"{np.mean(accuracies):.1f}",
            "Worst and best stream": f"{min(accuracies):.1f} to {max(accuracies):.1f}",
        }
    print_table("Dynamics", pd.DataFrame(table).T)


def random_linear_run(rng, steps=12):
    """A random linear model, and (k, row) drawn from it, with empty steps and missing values."""
    width = int(rng.integers(1, 4))

    def covariance(scale):
        root = rng.normal(size=(width, width))
        return scale * (root @ root.T / width + 0.05 * np.eye(width))

    A = rng.normal(size=(width, width))
    A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    given = {"Q": covariance(10 ** rng.uniform(-2, 0)), "R": covariance(10 ** rng.uniform(-1.5, 0))}
    given |= {"mean0": rng.normal(size=width), "cov0": covariance(1)}
    z, rows = rng.multivariate_normal(given["mean0"], given["cov0"]), []
    for k in range(steps):
        z = rng.multivariate_normal(A @ z, given["Q"]) if k else z
        for x in rng.multivariate_normal(z, given["R"], rng.integers(k in (0, steps - 1), 4)):
            rows.append((k, np.where(rng.random(width) < 0.15, np.nan, x)))
    return A, given | {"features": range(width)}, rows


def kalman(runs, figures):
    """How far the smoothed path is from the exact one, where the transition is linear."""

    def smoothed(drift, rows):
        model = NSDAClassifier(drift, lag=None)
        for k, x in rows:
            model.learn_one(dict(enumerate(x)), "a", t=k)
        return model.smooth(), model.diagnostics()

    found = []
    for run in range(max(runs // 5, 2)):
        A, given, rows = random_linear_run(np.random.default_rng(run))
        exact, _ = smoothed(dynamics.Linear(A=A, **given), rows)
        deviations, result = np.sqrt(np.einsum("kii->ki", exact.cov["a"])), {}
        for count in (1000, 30_000):
            drift = dynamics.Nonlinear(lambda z, k, A=A: z @ A.T, **given, particles=count)
            path, report = smoothed(drift, rows)
            result[count] = (np.abs(path.mean["a"] - exact.mean["a"]) / deviations).max()
            result.setdefault("collapsed", report["collapses"]["a"] > 0)
        found.append(result)
    table = {
        "With a collapse" if collapsed else "Without": {"Models": str(len(errors))}
        | {
            f"{how.title()}, {count:,} particles": f"{errors[count].agg(how):.2f}"
            for count in (1000, 30_000)
            for how in ("median", "max")
        }
        for collapsed, errors in pd.DataFrame(found).groupby("collapsed")
    }
    print_table("Largest error, in posterior deviations", pd.DataFrame(table).T)


def main():
    experiments = (horizons, conditions, boundaries, proposals, stream, kalman)
    parts = {each.__name__: each for each in experiments}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.getLogger("nsda_stream").setLevel(logging.ERROR)  # collapses are in the tables
    arguments.figures.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        parts[name](arguments.runs, arguments.figures)


if __name__ == "__main__":
    main()
