"""The models of one partition: Kafka's records in, answers and dead letters out."""

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import msgspec
import numpy as np
from msgspec.structs import asdict

from nsda_stream import snapshot
from nsda_stream.classifier import learner_of
from nsda_stream.dynamics.protocol import Functions
from nsda_stream.engine.core import Engine
from nsda_stream.engine.keyed import KeyedEngine
from nsda_stream.engine.outcome import Message, Outcome
from nsda_stream.errors import SnapshotError
from nsda_stream.kafka import wire
from nsda_stream.kafka.settings import Settings
from nsda_stream.records.decoding import Rejected, decode_json
from nsda_stream.records.schema import Schema


class Rules(msgspec.Struct, frozen=True):
    """All that decides the answers, besides a model and its records. A snapshot holds them."""

    schema: Schema
    per_key: bool
    max_keys: int
    revisions: bool
    max_waiting: int
    epochs: bool
    """The first model's times are dates, so a time that is a number counts from 1970."""

    def changes_to(self, other: "Rules") -> list[str]:
        before, after = (asdict(each) | asdict(each.schema) for each in (self, other))
        return [
            f"{name} is {after[name]!r} and no longer {before[name]!r}"
            for name in before
            if name != "schema" and before[name] != after[name]
        ]


@dataclass(frozen=True)
class Recipe:
    """How this service makes and runs models."""

    seed: bytes
    """The snapshot that a new partition or key starts from."""
    functions: Functions
    rules: Rules

    @classmethod
    def of(cls, engine: Engine, settings: Settings) -> Self:
        learner = learner_of(engine.model)
        origin = learner.clock.origin
        rules = Rules(
            engine.schema,
            settings.per_key,
            settings.max_keys,
            settings.revisions,
            settings.waiting_limit,
            isinstance(engine.model.step, dt.timedelta) if origin is None else origin.dated,
        )
        return cls(snapshot.encode(engine.tree()), learner.dynamics.functions(), rules)

    def conflicts(self, tree: Mapping[str, Any]) -> list[str]:
        """How a stored state's settings differ from these, where no model can carry over."""
        stored = _fixed_settings(tree["settings"], _stored_rules(tree))
        wanted = _fixed_settings(snapshot.decode(self.seed)["settings"], self.rules)
        if stored["dynamics"] != wanted["dynamics"]:
            return [f"dynamics was {stored['dynamics']!r} and is now {wanted['dynamics']!r}"]
        return [
            f"{name} was {_shown(stored.get(name))} and is now {_shown(wanted.get(name))}"
            for name in stored | wanted
            if not _equal(stored.get(name), wanted.get(name))
        ]


def is_blank(tree: Mapping[str, Any]) -> bool:
    """Whether a state that has taken no records also started from an untrained model."""
    first = snapshot.decode(tree["keyed"]["seed"]) if "keyed" in tree else tree
    return not first["model"]["labels"]


def _stored_rules(tree: Mapping[str, Any]) -> Rules:
    return msgspec.convert(tree["rules"], Rules)


def _fixed_settings(settings: Mapping[str, Any], rules: Rules) -> dict[str, Any]:
    dynamics = settings["dynamics"]
    return {
        **settings,
        "dynamics": dynamics["kind"],
        **{f"dynamics.{name}": value for name, value in dynamics["arguments"].items()},
        **{f"the {role} field": getattr(rules.schema, role) for role in wire.ROLES},
        "per_key": rules.per_key,
    }


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_equal(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)


def _shown(value: Any) -> str:
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


@dataclass
class Results:
    """What a run of records gave."""

    outcomes: list[Outcome] = field(default_factory=list)
    rejected: list[Rejected] = field(default_factory=list)

    def messages(self) -> list[tuple[int, bytes | None, Message]]:
        """Each with the offset and key that it is about, in the order of the input."""
        if len(self.outcomes) == 1:
            return self.outcomes[0].messages()
        caused = []
        for outcome in self.outcomes:
            causes = (int(outcome.batch.sources[each.after]) for each in outcome.revisions)
            for entry in outcome.messages():
                caused.append((next(causes) if entry[2].kind == "revision" else entry[0], entry))
        return [entry for _, entry in sorted(caused, key=lambda pair: pair[0])]

    def hits(self) -> list[bool]:
        """For each label that came for a prediction, whether the prediction was right."""
        hits = []
        for outcome in self.outcomes:
            if (scorable := outcome.scorable).any():
                best = outcome.proba[scorable].argmax(axis=1).tolist()
                codes = outcome.batch.label_codes[scorable].tolist()
                known, given = outcome.labels, outcome.batch.labels
                hits += [known[one] == given[other] for one, other in zip(best, codes, strict=True)]
        return hits


class Models:
    """One model, or one for each key."""

    def __init__(self, recipe: Recipe, tree: Mapping[str, Any] | None, source: str) -> None:
        """Start from the recipe's seed, or take the models in a `tree()` under its rules."""
        self.recipe, self._source = recipe, source
        seed = snapshot.decode(recipe.seed)
        self._head = {name: seed[name] for name in ("release", "settings")}
        self._engine: Engine | KeyedEngine
        if recipe.rules.per_key:
            self._engine = KeyedEngine(recipe.seed, self._open, recipe.rules.max_keys)
            if tree is not None:
                self._engine.restore(tree["keyed"])
        else:
            self._engine = self._open(tree or seed)
        dynamics = learner_of(self._open(seed).model).dynamics
        self._has_fixed_width = dynamics.fixed_width() is not None

    @classmethod
    def as_stored(cls, tree: Mapping[str, Any], recipe: Recipe, source: str) -> Self:
        """Under the rules that they were stored with, which relearning has to follow."""
        try:
            seed = tree["keyed"]["seed"] if "keyed" in tree else recipe.seed
            return cls(Recipe(seed, recipe.functions, _stored_rules(tree)), tree, source)
        except (LookupError, TypeError, msgspec.ValidationError) as error:
            raise SnapshotError(f"{source} is malformed: {error!r}") from error

    def _open(self, tree: Mapping[str, Any]) -> Engine:
        rules = self.recipe.rules
        engine = Engine.from_tree(
            tree,
            self._source,
            functions=self.recipe.functions,
            revisions=rules.revisions,
            max_waiting=rules.max_waiting,
        )
        engine.schema = rules.schema
        return engine

    def tree(self) -> dict[str, Any]:
        own = self._engine.tree()
        tree = self._head | {"keyed": own} if isinstance(self._engine, KeyedEngine) else own
        return tree | {"rules": msgspec.to_builtins(self.recipe.rules)}

    def counts(self) -> dict[str, int]:
        whole = self._engine
        engines = [whole] if isinstance(whole, Engine) else list(whole.engines.values())
        keyless = 0 if isinstance(whole, Engine) else whole.unmatched_labels
        return {
            "models": len(engines),
            "waiting": sum(len(each.waiting) for each in engines),
            "expired": sum(each.counts.expired for each in engines),
            "unmatched_labels": keyless + sum(each.counts.unmatched_labels for each in engines),
            "late_labels": sum(each.late_labels for each in engines),
            "time_leaps": sum(each.counts.time_leaps for each in engines),
        }

    def process(self, records: Sequence[Any]) -> Results:
        results, usable = Results(), []
        for record in records:
            if record.serialized_key_size > wire.MAX_KEY_BYTES:
                reason = f"the key is too large: the limit is {wire.MAX_KEY_BYTES} bytes"
                results.rejected.append(Rejected(record.offset, reason))
            else:
                usable.append(record)
        for header, alike in itertools.groupby(usable, wire.fields_header):
            try:
                schema = wire.schema_for(self.recipe.rules.schema, header)
            except ValueError as error:
                results.rejected += [Rejected(record.offset, str(error)) for record in alike]
                continue
            for run in self._runs(list(alike)):
                self._process_run(run, schema, results)
        for outcome in results.outcomes:
            for index, reason in outcome.refused.items():
                results.rejected.append(Rejected(int(outcome.batch.sources[index]), reason))
        results.rejected.sort()
        return results

    def _runs(self, records: list[Any]) -> Iterator[list[Any]]:
        """Where a model takes its columns from its first record, that record must come alone.

        In a batch it would also have its neighbours' columns, and batches differ from run to run.
        """
        start = 0
        for index, record in enumerate(records if self._has_fixed_width else ()):
            whole = self._engine
            engine = whole if isinstance(whole, Engine) else whole.engines.get(record.key)
            if engine is None or not engine.labels:
                yield records[start:index]
                yield [record]
                start = index + 1
        yield records[start:]

    def _process_run(self, records: list[Any], schema: Schema, results: Results) -> None:
        batches, rejected = decode_json(
            [record.value for record in records],
            schema,
            [record.offset for record in records],
            keys=[record.key for record in records],
            untimed_tags=[wire.timestamp_tag(record.timestamp) for record in records],
            epochs=self.recipe.rules.epochs,
        )
        results.rejected += rejected
        for batch in batches:
            if isinstance(self._engine, Engine):
                results.outcomes.append(self._engine.process(batch))
            else:
                outcomes, rejected = self._engine.process(batch)
                results.outcomes += outcomes
                results.rejected += rejected
