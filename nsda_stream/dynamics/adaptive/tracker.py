"""The default model behind the tracker protocol."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from nsda_stream.arrays import Bools, Floats
from nsda_stream.dynamics.adaptive.layout import Layout
from nsda_stream.dynamics.adaptive.past import Past
from nsda_stream.dynamics.adaptive.priors import FREQUENCY_PRIOR
from nsda_stream.dynamics.adaptive.recipe import EXPERT_NAMES, LDA, QDA, Recipe
from nsda_stream.dynamics.adaptive.restart import restart_features
from nsda_stream.dynamics.adaptive.state import CENTROID_CHUNKS, NEAR_POOL, Beliefs
from nsda_stream.dynamics.adaptive.step import ANSWER, ANSWER_PAST, IS_PAST, bare_step, run
from nsda_stream.dynamics.protocol import NO_CLASS, Moments, Names, Rows, Settings, Tracker
from nsda_stream.jit.lanes import LANES

_FIRST_JOURNAL = 64  # rows; it doubles as needed, up to the lag


def _first_step(*arguments: Any) -> int:
    global _step
    _step = bare_step()  # compiles, which importing or merely loading a model should not
    return _step(*arguments)


_step: Callable[..., int] = _first_step


class AdaptiveTracker(Tracker):
    refuses_rows: ClassVar[bool] = False

    def __init__(
        self,
        recipe: Recipe,
        settings: Settings,
        features: int = 0,
        labels: Names = (),
        rows: int = 0,
    ) -> None:
        self._recipe, self._settings = recipe, settings
        self._features, self._labels = features, labels
        self._lay_out(rows)

    def _lay_out(self, rows: int) -> None:
        """Start afresh, with a journal that has room for `rows` rows in all."""
        kept = math.inf if self._settings.lag is None else self._settings.lag + 1
        journal = int(min(kept, max(_FIRST_JOURNAL, 1 << max(rows - 1, 0).bit_length())))
        self._layout = Layout(self._recipe, self._settings, self._features, self._labels, journal)
        self._journal_grows = journal < kept
        self._memory = self._layout.memory
        self._proba = self._layout.scratch.proba[: len(self._labels)]
        self._past: Past | None = None

    def _make_room(self, rows: int) -> None:
        before = self._layout
        if before.evidence.rows + rows > len(before.evidence.journal_class):
            self._lay_out(before.evidence.rows + rows)
            self._layout.take(before)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (self._recipe, self._settings, self._features, self._labels)
        return type(self), arguments, self.state()

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.restore(state)

    def widened(self, features: Names, labels: Names) -> Self:
        wider = type(self)(self._recipe, self._settings, len(features), labels, self.steps)
        if self._labels:
            wider._layout.take(self._layout)
        return wider

    def learn(self, row: Floats, class_index: int, position: float, weight: float) -> None:
        self._past = None
        if self._journal_grows:
            self._make_room(1)
        if _step(self._memory, row, class_index, position, weight):
            restart_features(self._layout)

    def predict(self, row: Floats, position: float) -> Floats:
        if _step(self._memory, row, ANSWER, position, 1.0) == IS_PAST:
            self._answer_past(row, position)
        return self._proba

    def likeliest(self, row: Floats, position: float) -> int:
        best = _step(self._memory, row, ANSWER, position, 1.0)
        return self._answer_past(row, position) if best == IS_PAST else best

    def _answer_past(self, row: Floats, position: float) -> int:
        self._view_of_past().prepare(position)
        return _step(self._memory, row, ANSWER_PAST, position, 1.0)

    def _view_of_past(self) -> Past:
        if self._past is None:
            self._past = Past(self._layout)
        return self._past

    def run(self, rows: Rows, proba: Floats, too_old: Bools) -> None:
        learned = int(np.count_nonzero(rows.classes != NO_CLASS))
        if self._journal_grows:
            self._make_room(learned)
        index = 0
        while index < len(rows.values):
            rows_before = self.steps
            index, reason = run(self._memory, *rows, proba, too_old, index)
            if self.steps != rows_before:
                self._past = None
            if reason == IS_PAST:
                row, position = rows.values[index], float(rows.positions[index])
                proba[index] = self.predict(row, max(position, self.oldest))
                if rows.classes[index] != NO_CLASS:
                    self.learn(row, int(rows.classes[index]), position, float(rows.weights[index]))
            elif reason:
                restart_features(self._layout)
            index += 1

    @property
    def oldest(self) -> float:
        evidence, kept = self._layout.evidence, self._layout.plan.kept_rows
        rows = evidence.rows
        return -math.inf if rows <= kept else float(evidence.journal_position[rows % kept])

    @property
    def steps(self) -> int:
        return self._layout.evidence.rows

    def smooth(self, *, refit: bool) -> Moments:
        return self._view_of_past().path()

    def class_priors(self) -> Floats:
        fixed = self._settings.fixed_priors(self._labels)
        counts = self._layout.beliefs.frequency[: len(self._labels)] + FREQUENCY_PRIOR
        return counts / counts.sum() if fixed is None else fixed

    def diagnostics(self) -> dict[str, Any]:
        names = dict(EXPERT_NAMES)
        for index, member in enumerate(self._recipe.members):
            names |= {LDA + index: f"{member.name} lda", QDA + index: f"{member.name} qda"}
        weights = self._layout.evidence.weights[NEAR_POOL].tolist()
        active = np.flatnonzero(self._layout.plan.active).tolist()
        return {"weights": {names[expert]: weights[expert] for expert in active}}

    def state(self) -> dict[str, Any]:
        layout, evidence = self._layout, self._layout.evidence.values()
        for name in evidence:
            if name.startswith("journal_"):  # its spare room depends on how rows were batched
                evidence[name] = evidence[name][: self.steps]
        return {
            "beliefs": layout.beliefs.values(),
            "frozen": layout.frozen.values(),
            "evidence": evidence,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        evidence = dict(state["evidence"])
        rows, entries = evidence["rows"], len(evidence["journal_class"])
        lag = self._settings.lag
        if entries != (rows if lag is None else min(rows, lag + 1)):
            raise ValueError("the journal's length does not fit the rows learned")
        self._lay_out(rows)
        layout = self._layout
        for name, array in evidence.items():
            if name.startswith("journal_"):
                spare = len(layout.evidence.journal_class) - entries
                evidence[name] = np.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1))
        layout.beliefs.take(state["beliefs"], exact=True)
        layout.frozen.take(state["frozen"], exact=True)
        layout.evidence.take(evidence, exact=True)
        self._check_indices()

    def _check_indices(self) -> None:
        """The kernels do not check bounds, so a snapshot must not be able to steer them out."""
        layout, classes = self._layout, len(self._labels)
        evidence, chunks = layout.evidence, len(layout.beliefs.chunk_class)
        bounds: list[tuple[Any, int]] = [
            (evidence.journal_class, max(classes - 1, 0)),
            (evidence.open_slots, LANES * bool(chunks)),
            (evidence.open_chunk, max(chunks - 1, 0)),
            (evidence.next_chunk, max(chunks - 1, 0)),
            (classes - layout.beliefs.classes, 0),
        ]
        each: Beliefs
        for each in (layout.beliefs, layout.frozen):
            bounds += [
                (each.classes, classes),
                (each.chunks_used, chunks),
                (each.chunk_class, max(classes - 1, 0)),
                (each.centroids_used, CENTROID_CHUNKS * LANES),
            ]
        if not all(np.all((value >= 0) & (value <= most)) for value, most in bounds):
            raise ValueError("an index in the model's state is out of range")
