"""The default model beside its peers."""

import math
from statistics import fmean

from measure import MODELS, Score, print_table, score, warm_up
from nsda_stream import NSDAClassifier
from streams import Stream, rivers_streams

DELAY = 50
Scores = dict[str, dict[str, Score]]


def _score_all(streams: list[Stream], models: list[str], delay: int) -> Scores:
    warm_up()
    scores: Scores = {stream.name: {} for stream in streams}
    for stream in streams:
        for name in models:
            times = range(len(stream.labels)) if name == "nsda" and delay > 1 else None
            scores[stream.name][name] = score(MODELS[name](), stream, delay, times)
    return scores


def _print_measure(title: str, scores: Scores, measure: str, style: str) -> None:
    models = list(next(iter(scores.values())))
    values = {
        name: [getattr(row[model], measure) for model in models] for name, row in scores.items()
    }
    values["mean"] = [fmean(column) for column in zip(*values.values(), strict=True)]
    rows = [[name, *(format(value, style) for value in row)] for name, row in values.items()]
    print_table(title, ["Stream", *models], rows)


def _print_wins_over_arf(scores: Scores) -> None:
    accurate = sum(row["nsda"].accuracy >= row["arf"].accuracy for row in scores.values())
    calibrated = sum(row["nsda"].log_loss < row["arf"].log_loss for row in scores.values())
    print(
        f"\nOf {len(scores)} streams, at or above ARF's accuracy on {accurate}, "
        f"and below its log loss on {calibrated}."
    )


def at_once(streams: list[Stream]) -> None:
    scores = _score_all(streams, list(MODELS), 1)
    quoted = [name for name in streams[0].quoted if name.startswith("moa_")]
    rows, leads = [], []
    for stream in streams:
        ours, *peers = [each.accuracy for each in scores[stream.name].values()]
        peers += [stream.quoted[name] for name in quoted]
        leads.append(ours - max(*peers, stream.quoted.get("best_peer", -math.inf)))
        rows.append([stream.name, *(f"{each:.2f}" for each in (ours, *peers)), f"{leads[-1]:+.2f}"])
    header = ["Stream", *MODELS, *(f"{name} (quoted)" for name in quoted), "Lead"]
    print_table("Accuracy, %", header, rows)
    print(
        f"\nAt or above the best peer on {sum(lead >= 0 for lead in leads)} of {len(leads)}. "
        f"The mean lead is {fmean(leads):+.2f} points, and the least {min(leads):+.2f}."
    )
    _print_measure("Log loss", scores, "log_loss", ".3f")
    _print_wins_over_arf(scores)
    _print_measure("Microseconds a row", scores, "microseconds", ",.1f")
    _print_measure("Model size, kB", scores, "kilobytes", ",.1f")


def late(streams: list[Stream]) -> None:
    scores = _score_all(streams, list(MODELS), DELAY)
    _print_measure(f"Accuracy, %, with labels {DELAY} rows late", scores, "accuracy", ".2f")
    _print_measure(f"Log loss with labels {DELAY} rows late", scores, "log_loss", ".3f")
    _print_wins_over_arf(scores)


def with_timestamps(streams: list[Stream]) -> None:
    rows = []
    for stream in streams:
        if stream.times is not None:
            without, given = (score(NSDAClassifier(), stream, 1, t) for t in (None, stream.times))
            rows.append([stream.name, f"{given.accuracy - without.accuracy:+.2f}"])
    print_table("Passing the time column as t", ["Stream", "Change in accuracy, points"], rows)


def on_rivers_streams(_: list[Stream]) -> None:
    scores = _score_all(rivers_streams(), ["nsda", "arf", "knn", "softmax05", "ht"], 1)
    _print_measure("Accuracy, %, on River's streams", scores, "accuracy", ".2f")
    _print_wins_over_arf(scores)
