"""River's interface over a learner."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np
from river import base

from nsda_stream import frames, snapshot
from nsda_stream._version import __version__
from nsda_stream.arrays import Floats
from nsda_stream.checks import whole_number
from nsda_stream.clock import Clock, Step, Time, stamp_of
from nsda_stream.dynamics import Adaptive
from nsda_stream.dynamics.kinds import dynamics_class
from nsda_stream.dynamics.protocol import NO_CLASS, Dynamics, Functions, Settings
from nsda_stream.errors import SnapshotError
from nsda_stream.learner import CentroidPath, Learner, Table, check_label, raise_first_refusal

Priors = Literal["uniform"] | Mapping[Any, float] | None


class NSDAClassifier(base.MiniBatchClassifier):
    """Nonstationary discriminant analysis: track each class, and classify for the moment asked.

    Parameters
    ----------
    dynamics
        How the classes drift. The default, `dynamics.Adaptive()`, finds it out by itself.
    discriminant
        `"lda"` for one covariance, `"qda"` for one a class, or `"auto"`.
    priors
        None tracks the class frequencies over time. Otherwise `"uniform"`, or a dict by label.
    origin
        The time of step 0; by default the first `t` learned.
    step
        The width of one time step: a timedelta, or a number (of seconds, if `t` is a datetime).
    lag
        The steps kept for smoothing (rows, under `Adaptive`). None keeps the whole interval.
    smooth_every
        The steps between passes of smoothing and re-estimation.
    seed
        The source of all randomness.

    Examples
    --------
    >>> model = NSDAClassifier()
    >>> for minute in range(100):
    ...     model.learn_one({"co2": 420 + minute + minute % 7}, "empty")
    ...     model.learn_one({"co2": 470 + minute + minute % 5}, "occupied")
    >>> model.predict_one({"co2": 520})  # an hour ago, this much meant "occupied"
    'empty'
    """

    def __init__(
        self,
        dynamics: Dynamics | None = None,
        *,
        discriminant: Literal["auto", "lda", "qda"] = "auto",
        priors: Priors = None,
        origin: Time | None = None,
        step: Step = 1,
        lag: int | None = 50,
        smooth_every: int = 10,
        seed: int = 0,
    ) -> None:
        if dynamics is not None and not isinstance(dynamics, Dynamics):
            raise TypeError(f"dynamics must be one such as dynamics.Linear(), not {dynamics!r}")
        if discriminant not in ("auto", "lda", "qda"):
            raise ValueError(f"discriminant must be 'auto', 'lda' or 'qda', not {discriminant!r}")
        settings = Settings(
            discriminant,
            _checked_priors(priors),
            None if lag is None else whole_number("lag", lag, least=0),
            whole_number("smooth_every", smooth_every, least=1),
            whole_number("seed", seed, least=0),
        )
        self.dynamics = dynamics
        self.discriminant = discriminant
        self.priors = priors
        self.origin = origin
        self.step = step
        self.lag = lag
        self.smooth_every = smooth_every
        self.seed = seed
        self._learner = Learner(dynamics or Adaptive(), settings, Clock(origin, step))

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(
        self, x: Mapping[Any, Any], y: Hashable, *, t: Time | None = None, w: float = 1.0
    ) -> None:
        """Learn that `x` had the label `y` at the time `t`, with the weight of `w` rows."""
        if type(w) is not float or w != 1.0:
            w = frames.check_weight(w)
        self._learner.learn(x, y, None if t is None else stamp_of(t), w, None, True)

    def observe_one(self, x: Mapping[Any, Any], t: Time | None = None) -> None:
        """Learn from a row whose label is unknown, or not known yet."""
        self._learner.observe(x, None if t is None else stamp_of(t), True)

    def predict_proba_one(  # type: ignore[override]
        self, x: Mapping[Any, Any], t: Time | None = None
    ) -> dict[Any, float]:
        """The probability of each label seen, at the time `t`: past, present or future."""
        learner = self._learner
        position = learner.query(x, t)
        if not learner.labels:
            return {}
        proba = learner.tracker.predict(learner.features.row, position)
        return dict(zip(learner.labels, proba.tolist()))  # noqa: B905  # a keyword is slow here

    def predict_one(  # type: ignore[override]
        self, x: Mapping[Any, Any], t: Time | None = None
    ) -> Any:
        """The likeliest label at the time `t`, or None before any learning."""
        learner = self._learner
        position = learner.query(x, t)
        if not learner.labels:
            return None
        return learner.labels[learner.tracker.likeliest(learner.features.row, position)]

    def learn_many(self, X: Any, y: Any, *, t: Any = None, w: Any = 1.0) -> None:
        """Learn a frame's rows in order; `t` and `w` are each one value or one a row.

        If a row is refused, none is learned.
        """
        names, values = frames.read_frame(X)
        labels, codes = frames.read_labels(y, len(values))
        for code, label in enumerate(labels):
            try:
                check_label(label)
            except ValueError as error:
                raise ValueError(f"row {np.argmax(codes == code)}: {error}") from None
        stamps, kind = frames.read_times(t, len(values))
        weights = frames.read_weights(w, len(values))
        codes[weights == 0] = NO_CLASS
        asks = np.zeros(len(values), np.bool_)
        table = Table(names, values, labels, codes, stamps, weights, asks, *kind[1:], recalls=True)
        self._learner.run_all_or_nothing(table)

    def observe_many(self, X: Any, t: Any = None) -> None:
        """Observe a frame's rows in order. If a row is refused, none is observed."""
        table = _unlabelled_table(X, t, asks=False)
        self._learner.run_all_or_nothing(table._replace(observes=True, recalls=True))

    def _answer_frame(self, X: Any, t: Any) -> Floats:
        answers = self._learner.run(_unlabelled_table(X, t, asks=True), stop_at_refusal=True)
        raise_first_refusal(answers)
        if answers.too_old.any():
            index = int(answers.too_old.argmax())
            error = self._learner.too_old_error(float(answers.positions[index]))
            raise type(error)(f"row {index}: {error}")
        return answers.proba

    def predict_proba_many(self, X: Any, t: Any = None) -> Any:
        """A frame of `X`'s kind, with a column of probabilities for each label."""
        return frames.proba_frame(X, self._learner.labels, self._answer_frame(X, t))

    def predict_many(self, X: Any, t: Any = None) -> Any:
        """A series of `X`'s kind, with the likeliest label of each row."""
        proba, labels = self._answer_frame(X, t), self._learner.labels
        if not labels:
            return frames.label_series(X, [None] * len(proba))
        return frames.label_series(X, [labels[best] for best in proba.argmax(axis=1).tolist()])

    def smooth(self) -> CentroidPath:
        """The path of each class over the steps kept, given all rows learned so far.

        Where the dynamics has parameters to learn, this re-estimates them first.
        """
        return self._learner.path(refit=True)

    def diagnostics(self) -> dict[str, Any]:
        """`late_labels`, the current `priors`, and what the dynamics has to say of its fit."""
        learner = self._learner
        if not learner.labels:
            return {"late_labels": 0, "priors": {}}
        priors = dict(zip(learner.labels, learner.tracker.class_priors().tolist(), strict=True))
        return {
            "late_labels": learner.late_labels,
            "priors": priors,
        } | learner.tracker.diagnostics()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot, atomically."""
        snapshot.write(path, model_tree(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str], **functions: Callable[..., Any]) -> Self:
        """Resume from a snapshot. It holds no code, so pass your own again: `transition=f`."""
        tree = snapshot.read(path)
        with contextlib.suppress(KeyError, TypeError):  # `_from_tree` says what is malformed
            if "engine" in tree:
                tree["model"]["labels"] = _as_python_reads_them(tree["model"]["labels"])
        return cls._from_tree(tree, functions, str(path))

    @classmethod
    def _from_tree(cls, tree: Mapping[str, Any], functions: Functions, source: str) -> Self:
        try:
            arguments = dict(tree["settings"])
            described = arguments.pop("dynamics")
            kind = dynamics_class(described["kind"])
            dynamics = kind.from_description(described["arguments"], functions)
            model = cls(None if dynamics == Adaptive() else dynamics, **arguments)
            model._learner.restore(tree["model"])
        except (KeyError, IndexError, AttributeError) as error:
            raise SnapshotError(f"{source} is malformed: {error!r}") from error
        except (ValueError, TypeError) as error:
            raise SnapshotError(f"cannot load {source}: {error}") from error
        return model


def _unlabelled_table(X: Any, t: Any, *, asks: bool) -> Table:
    names, values = frames.read_frame(X)
    size = len(values)
    stamps, kind = frames.read_times(t, size)
    codes, weights = np.full(size, NO_CLASS, np.int64), np.ones(size)
    return Table(names, values, (), codes, stamps, weights, np.full(size, asks), *kind[1:])


def _as_python_reads_them(labels: list[Any]) -> list[Any]:
    """The commands know labels as text, but whoever reads the same file in Python gets these."""
    for false, true in (("false", "true"), ("False", "True"), ("FALSE", "TRUE")):
        if all(label in (false, true) for label in labels):
            return [label == true for label in labels]
    if all(
        isinstance(label, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels
    ):
        return [int(label) for label in labels]
    return labels


def _checked_priors(priors: Priors) -> Priors:
    if priors is None or (isinstance(priors, str) and priors == "uniform"):
        return priors
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(f"priors must be None, 'uniform' or a dict by label, not {priors!r}")
    for label, prior in priors.items():
        if not isinstance(prior, numbers.Real) or not 0 < float(prior) < math.inf:
            raise ValueError(f"priors[{label!r}] must be a positive number, not {prior!r}")
    return dict(priors)


# The rest of the package reaches a classifier's insides through these, and users do not.


def learner_of(model: NSDAClassifier) -> Learner:
    return model._learner


def settings_tree(model: NSDAClassifier) -> dict[str, Any]:
    """The constructor's arguments, as a snapshot holds them."""
    dynamics = model._learner.dynamics
    described = {"kind": dynamics.kind, "arguments": dynamics.describe()}
    return model._get_params() | {"dynamics": described}


def model_tree(model: NSDAClassifier) -> dict[str, Any]:
    """A snapshot's tree. Other layers may add keys of their own beside these."""
    learner = model._learner
    for role, names in (("label", learner.labels), ("feature name", learner.features.names)):
        for name in names:
            if not snapshot.is_storable_name(name):
                raise TypeError(
                    f"cannot save the {role} {name!r}, of type {type(name).__name__}: a snapshot "
                    "keeps str, int, float, bool and tuples of them; pickle keeps any"
                )
    return {"release": __version__, "settings": settings_tree(model), "model": learner.state()}


def model_from_tree(tree: Mapping[str, Any], functions: Functions, source: str) -> NSDAClassifier:
    return NSDAClassifier._from_tree(tree, functions, source)
