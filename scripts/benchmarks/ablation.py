"""What each part of the default model earns: the same model, without it."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from accuracy import DELAY
from measure import Score, print_table, score
from nsda_stream import NSDAClassifier
from nsda_stream.dynamics import Adaptive
from nsda_stream.dynamics.adaptive import PoolTracker
from nsda_stream.dynamics.adaptive.recipe import EXPERT_NAMES, FULL, SINGLE_FILTER, Recipe
from nsda_stream.dynamics.protocol import Settings, Tracker
from streams import Stream, rivers_streams


@dataclass(frozen=True, kw_only=True)
class _Variant(Adaptive):
    recipe: Recipe

    def start(self, settings: Settings) -> Tracker:
        return PoolTracker(self.recipe, settings)


def _variants() -> Iterator[tuple[str, Recipe]]:
    for member in FULL.members:
        others = tuple(each for each in FULL.members if each != member)
        yield f"the {member.name} filter", FULL._replace(members=others)
    for name, flag in (("QDA heads", "quadratic"), ("down-weighting of outliers", "robust")):
        members = tuple(member._replace(**{flag: False}) for member in FULL.members)
        yield name, FULL._replace(members=members)
    for expert, name in EXPERT_NAMES.items():
        yield f"the {name} expert", FULL._replace(experts=FULL.experts - {expert})
    yield "learned weights", FULL._replace(learns_weights=False, learns_horizon=False)
    yield "all but one filter (`single_filter`)", SINGLE_FILTER


def _scores(recipe: Recipe, streams: list[Stream], delay: int) -> list[Score]:
    return [
        score(
            NSDAClassifier(_Variant(recipe=recipe)),
            stream,
            delay,
            range(len(stream.labels)) if delay > 1 else None,
        )
        for stream in streams
    ]


def _row(name: str, streams: list[Stream], full: list[Score], without: list[Score]) -> list[str]:
    pairs = list(zip(without, full, strict=True))
    changes = [less.accuracy - whole.accuracy for less, whole in pairs]
    loss = fmean(less.log_loss - whole.log_loss for less, whole in pairs)
    worst = streams[changes.index(min(changes))].name.split()[0]
    return [name, f"{fmean(changes):+.2f}", f"{loss:+.4f}", f"{min(changes):+.2f} on {worst}"]


def report(streams: list[Stream]) -> None:
    streams = streams + rivers_streams()
    full = _scores(FULL, streams, 1)
    rows = [_row(name, streams, full, _scores(recipe, streams, 1)) for name, recipe in _variants()]
    late = (_scores(FULL._replace(learns_horizon=on), streams, DELAY) for on in (True, False))
    rows.append(_row(f"weights for far rows (labels {DELAY} late)", streams, *late))
    header = ["Without", "Mean accuracy, points", "Mean log loss", "Largest loss, points"]
    print_table(f"Ablation, over {len(streams)} streams", header, rows)
