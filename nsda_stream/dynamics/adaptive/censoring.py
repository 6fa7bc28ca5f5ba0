"""Corrects for labels that overtake each other, as when one class's labels come sooner.

The labels that have come are then a biased sample of the rows, and so is all that was learned from
them. Two things follow. The classes answered lately should match the classes' long-run shares, and
answers are moved that way as far as the labels show it to help (distribution alignment). And while
many labels are still out, answers are less sure. Labels that come in order change nothing here.
"""

from nsda_stream.dynamics.adaptive.pooling import softmax
from nsda_stream.dynamics.adaptive.state import Beliefs, Scratch, Statistics
from nsda_stream.jit.compiled import lane_kernel
from nsda_stream.jit.lanes import LANES, fma, load, log, splat, store, total

_ANSWER_MEMORY, _LABEL_MEMORY, _ORDER_MEMORY = 30.0, 2000.0, 200.0
_LEAST_SHARE = 0.02
_STRONGEST_ALIGNMENT, _ALIGNMENT_DRIFT = 2.0, 1e-5
# The slowest labels have not come yet, so those that have understate the delay.
_DELAY_UNDERSTATED = 5.0
_MOST_DOUBT = 0.9


@lane_kernel
def set_alignment(beliefs: Beliefs, stats: Statistics, scratch: Scratch) -> None:
    """By class, the log of its share of the labels over its share of the latest answers."""
    labels = answers = splat(1e-100)
    for at in range(0, beliefs.classes, LANES):
        labels += load(stats.labelled_share, at)
        answers += load(stats.answered_share, at)
    for at in range(0, beliefs.classes, LANES):
        labelled = fma(load(stats.labelled_share, at), 1 / total(labels), _LEAST_SHARE)
        answered = fma(load(stats.answered_share, at), 1 / total(answers), _LEAST_SHARE)
        store(scratch.alignment, at, log(labelled / answered))


@lane_kernel
def _align(beliefs: Beliefs, scratch: Scratch, strength: float, sharpness: float) -> None:
    for at in range(0, beliefs.classes, LANES):
        odds = fma(load(scratch.alignment, at), strength, log(load(scratch.proba, at) + 1e-100))
        store(scratch.proba, at, odds * sharpness)
    softmax(beliefs, scratch.proba)


@lane_kernel
def correct_for_censoring(beliefs: Beliefs, stats: Statistics, scratch: Scratch) -> None:
    """Adjust `scratch.proba` by `scratch.alignment`, and for the labels that are still out."""
    unlabelled = 1 - stats.late_labels / (stats.observed_rows + 1)
    # By Little's law, the labels still to come are about their lateness times their rate.
    doubt = min(unlabelled, _DELAY_UNDERSTATED * stats.lateness / (stats.step + 1), _MOST_DOUBT)
    strength = stats.alignment_strength * min(2 * stats.overtaken, 1.0)
    _align(beliefs, scratch, strength, 1 - max(doubt, 0.0))


@lane_kernel
def count_answer(beliefs: Beliefs, stats: Statistics, scratch: Scratch) -> None:
    """The pool's `scratch.proba` for a row that is observed."""
    for at in range(0, beliefs.classes, LANES):
        kept = load(stats.answered_share, at) * (1 - 1 / _ANSWER_MEMORY)
        store(stats.answered_share, at, kept + load(scratch.proba, at) + 1e-100)


@lane_kernel
def count_arrival(beliefs: Beliefs, stats: Statistics, label: int, lateness: float) -> None:
    """For each label, which came `lateness` steps behind the newest one."""
    stats.counted_labels += 1
    gain = 1 / min(stats.counted_labels, _ORDER_MEMORY)
    stats.lateness += gain * (lateness + 1e-30 - stats.lateness)
    stats.overtaken += gain * ((lateness > 0) + 1e-30 - stats.overtaken)
    for at in range(0, beliefs.classes, LANES):
        kept = fma(load(stats.labelled_share, at), 1 - 1 / _LABEL_MEMORY, 1e-100)
        store(stats.labelled_share, at, kept)
    stats.labelled_share[label] += 1


@lane_kernel
def learn_alignment(beliefs: Beliefs, stats: Statistics, scratch: Scratch, label: int) -> None:
    """An extended Kalman step on the strength, from a row's answer and alignment at the time."""
    _align(beliefs, scratch, stats.alignment_strength, 1.0)
    first = second = splat(0.0)
    for at in range(0, beliefs.classes, LANES):
        weighted = load(scratch.proba, at) * load(scratch.alignment, at)
        first, second = first + weighted, fma(weighted, load(scratch.alignment, at), second)
    mean = total(first)
    curvature = max(total(second) - mean * mean, 0.0)
    variance = stats.alignment_var / (1 + stats.alignment_var * curvature)
    strength = stats.alignment_strength + variance * (scratch.alignment[label] - mean)
    stats.alignment_strength = min(max(strength, 0.0), _STRONGEST_ALIGNMENT)
    stats.alignment_var = min(variance + _ALIGNMENT_DRIFT, 1.0)
