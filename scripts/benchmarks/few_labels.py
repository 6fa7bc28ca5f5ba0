"""The default model where labels are scarce, stop, or come when they really came."""

from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

import picture
from measure import MODELS, Score, print_table, score, with_mean
from nsda_stream import NSDAClassifier
from schedules import SCHEDULES, prompt, start
from streams import Collection, Stream
from tests.adaptive.motions import MOTIONS

_WAYS = [{}, {"observe": False}, {"timed": False}]
_OFFSETS = (0.1, 0.25, 0.5)  # shares of a stream to skip
_SEEDS = 5


def _ours(stream: Stream, schedule: str, **options: bool) -> Score:
    return score(NSDAClassifier(), stream, SCHEDULES[schedule](stream), **options)


def _beside_peers(stream: Stream, schedule: str, peers: pd.DataFrame) -> dict[str, Any]:
    theirs = peers[(peers.stream == stream.name) & (peers.schedule == schedule)]
    best = theirs.loc[theirs.accuracy.idxmax()]
    ours, blind, untimed = (_ours(stream, schedule, **way) for way in _WAYS)
    return {
        "nsda": ours.accuracy,
        "Not observing": blind.accuracy,
        "Not given t": untimed.accuracy,
        "Best peer": best.accuracy,
        "Log loss": ours.log_loss,
        "Peers' least": theirs.log_loss.min(),
        "peer": best.peer,
    }


def against_peers(collection: Collection) -> None:
    """Also draws docs/figures/schedules.png."""
    peers, results = collection.peers[~collection.peers.peer.str.startswith("nsda")], {}
    styles = [*[".1f"] * 4, ".3f", ".3f"]
    for schedule in ("scarce", "stop", "start", "real"):
        streams = collection.under(schedule)
        table = pd.DataFrame.from_dict(
            {each.name: _beside_peers(each, schedule, peers) for each in streams}, orient="index"
        )
        names = [f"{name} ({peer})" for name, peer in table.pop("peer").items()]
        lines = dict(zip(names, table.to_numpy().tolist(), strict=True))
        header = ["Stream (best peer)", *table]
        print_table(f"Schedule `{schedule}`", header, with_mean(lines, styles))
        results[schedule] = streams[-1], table
    picture.draw(results)


def from_other_rows(collection: Collection) -> None:
    lines = []
    for schedule in ("scarce", "stop", "start"):
        whole = collection.under(schedule)
        parts = [each.part(int(share * len(each.labels))) for each in whole for share in _OFFSETS]
        ours, blind = (
            np.array([_ours(part, schedule, **way).accuracy for part in parts]) for way in _WAYS[:2]
        )
        arf = [score(MODELS["arf"](), part, SCHEDULES[schedule](part)).accuracy for part in parts]
        gains, worst = ours - blind, parts[np.argmin(ours - blind)].name
        means = [f"{fmean(each):.1f}" for each in (ours, blind, arf)]
        lines.append([f"`{schedule}`", len(parts), *means, f"{gains.min():+.1f} on {worst}"])
    header = ["Schedule", "Runs", "nsda", "Not observing", "arf", "Least gain from observing"]
    print_table("The schedules started at other rows", header, lines)


def simulated(_: Collection) -> None:
    lines = []
    for name, motion in MOTIONS.items():
        samples = map(motion, range(_SEEDS))
        streams = [Stream(name, pd.DataFrame(values), labels) for values, labels in samples]
        ours = [_ours(stream, "start").accuracy for stream in streams]
        blind = [_ours(stream, "start", observe=False).accuracy for stream in streams]
        taught = [
            score(NSDAClassifier(), each, start(each)._replace(due=prompt(each).due)).accuracy
            for each in streams
        ]
        figures = fmean(ours), min(ours), fmean(blind), fmean(taught)
        lines.append([name, *(f"{each:.1f}" for each in figures)])
    header = ["The classes", "nsda", "Worst seed", "Not observing", "With every label"]
    print_table("Simulated classes under `start`", header, lines)
