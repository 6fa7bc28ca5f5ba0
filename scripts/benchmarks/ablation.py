"""What each part of the default model earns: the same model, without it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from measure import print_table, score
from nsda_stream import NSDAClassifier
from nsda_stream.dynamics import Adaptive
from nsda_stream.dynamics.adaptive import PoolTracker
from nsda_stream.dynamics.adaptive.recipe import EXPERT_NAMES, FULL, NETWORK, SINGLE_FILTER, Recipe
from nsda_stream.dynamics.protocol import Settings, Tracker
from schedules import SCHEDULES
from streams import Collection, Stream, rivers_streams

_MOST_ROWS = 25_000


@dataclass(frozen=True, kw_only=True)
class _Variant(Adaptive):
    recipe: Recipe

    def start(self, settings: Settings) -> Tracker:
        return PoolTracker(self.recipe, settings)


def _variants() -> Iterator[tuple[str, Recipe]]:
    for member in FULL.members:
        others = tuple(each for each in FULL.members if each != member)
        yield f"the {member.name} filter", FULL._replace(members=others)
    yield "all four Kalman filters", FULL._replace(heads=False)
    for name, flag in (("QDA heads", "quadratic"), ("down-weighting of outliers", "robust")):
        members = tuple(member._replace(**{flag: False}) for member in FULL.members)
        yield name, FULL._replace(members=members)
    for expert, name in EXPERT_NAMES.items():
        also = ", and so the follower" * (expert == NETWORK)
        yield f"the {name} expert{also}", FULL._replace(experts=FULL.experts - {expert})
    yield "the follower", FULL._replace(follows=False)
    yield "weights by delay", FULL._replace(learns_horizon=False)
    yield "the correction for overtaking labels", FULL._replace(corrects_censoring=False)
    yield "any learned weights", FULL._replace(learns_weights=False, learns_horizon=False)
    yield "all but one filter (`single_filter`)", SINGLE_FILTER


def _scores(recipe: Recipe, cases: list[tuple[str, Stream]]) -> np.ndarray:
    """(cases, 2): the accuracy and the log loss."""
    return np.array(
        [
            score(NSDAClassifier(_Variant(recipe=recipe)), stream, SCHEDULES[schedule](stream))
            for schedule, stream in cases
        ]
    )


def report(collection: Collection) -> None:
    cut = {
        "prompt": collection.numeric + rivers_streams(),
        **{name: collection.under(name) for name in ("scarce", "stop", "start")},
    }
    cases = [(name, each.part(0, _MOST_ROWS)) for name, streams in cut.items() for each in streams]
    cases += [("real", each) for each in collection.under("real")]
    schedules = np.array([schedule for schedule, _ in cases])
    columns, full = [*cut, "real"], _scores(FULL, cases)

    def line(name: str, recipe: Recipe) -> list[str]:
        changes = _scores(recipe, cases) - full
        means = [changes[schedules == column].mean(axis=0) for column in columns]
        schedule, stream = cases[changes[:, 0].argmin()]
        worst = f"{changes[:, 0].min():+.1f} on {stream.name.split()[0]}, `{schedule}`"
        return [name, *(f"{accuracy:+.2f} / {loss:+.3f}" for accuracy, loss in means), worst]

    header = ["Without", *(f"`{column}`" for column in columns), "Largest loss"]
    print_table("Ablation: mean accuracy / log loss", header, (line(*each) for each in _variants()))
