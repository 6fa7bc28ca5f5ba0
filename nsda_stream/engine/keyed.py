"""One engine for each key: a device, a tenant, a site."""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from nsda_stream import snapshot
from nsda_stream.engine.core import Engine
from nsda_stream.engine.key_store import Key, KeyStore
from nsda_stream.engine.outcome import Outcome
from nsda_stream.engine.stream_age import StreamAge, seconds_of
from nsda_stream.records.batch import Batch, take
from nsda_stream.records.decoding import Rejected, decode_dicts
from nsda_stream.records.schema import Schema

MAX_KEYS = 10_000
MAX_KEYLESS_LABELS = 10_000

_Label = tuple[str | int | None, str]  # an id and its label


class _Shared(msgspec.Struct):
    """The state that belongs to no single key."""

    counts: dict[str, int]
    """Of dropped keys, and of labels for a key that had no model."""
    age: StreamAge = msgspec.field(default_factory=StreamAge)
    records: int = 0
    records_since_label: int = 0
    keyless_labels: list[tuple[Key, list[_Label]]] = []


@dataclass
class _Work:
    """A batch on its way to the engines."""

    batch: Batch
    rows_of: dict[Key, list[int]] = field(default_factory=dict)
    outcomes: list[Outcome] = field(default_factory=list)


class KeyedEngine:
    """Gives each key what an engine of its own would. Records without a key share one engine.

    Which keys have a model depends on the records and their order alone.
    """

    def __init__(
        self,
        seed: bytes,
        open_engine: Callable[[Mapping[str, Any]], Engine],
        max_keys: int = MAX_KEYS,
        ttl: float | None = None,
    ) -> None:
        """
        Args:
            seed: The snapshot that a new key starts from.
            open_engine: Makes an engine of a tree.
            max_keys: Past this many keys, the records of a new one are rejected.
            ttl: The seconds of the stream's own time after which a silent key is dropped.
        """
        self.store = KeyStore(open_engine)
        self._shared = _Shared({})
        self._counts: Counter[str] = Counter()
        self._keyless: OrderedDict[Key, list[_Label]] = OrderedDict()
        self._keyless_count = 0
        self._by_last_record: OrderedDict[Key, None] = OrderedDict()  # kept only under a ttl
        self.set_rules(seed, max_keys, ttl)

    def set_rules(self, seed: bytes, max_keys: int, ttl: float | None) -> None:
        """Replace these arguments of the constructor. Keys are opened anew when next needed."""
        self._seed, self._max_keys, self._ttl = seed, max_keys, ttl
        self.store.close_all()
        self._by_last_record = OrderedDict.fromkeys(self.store.by_last_record() if ttl else ())
        if ttl is None:  # time stands still, and starts afresh under the next ttl
            self._shared.age = StreamAge(self._shared.age.seconds)

    @property
    def records_since_label(self) -> int:
        """The records since any key last had a label."""
        return self._shared.records_since_label

    def counts(self) -> dict[str, int]:
        """As `KeyStore.counts`, over the keys of all time, and with `dropped_keys`."""
        counts = self.store.counts()
        counts.update(self._counts)
        return {"dropped_keys": 0, **counts}

    def process(
        self, batch: Batch, arrivals: Sequence[float] | None = None
    ) -> tuple[list[Outcome], list[Rejected]]:
        """Hand each record of `batch` to the engine of its key.

        Args:
            batch: The records.
            arrivals: When each record was sent, in seconds since 1970. Only a ttl needs them.

        Returns:
            The outcome of each engine, and the records of new keys that found no room.
        """
        keys = [None] * len(batch) if batch.keys is None else batch.keys
        has_features = batch.has_features.tolist()
        times = seconds_of(batch).tolist() if self._ttl else []
        work, rejected = _Work(batch), []
        for row, key in enumerate(keys):
            if self._ttl and has_features[row]:
                arrival = math.nan if arrivals is None else arrivals[row]
                self._pass_time(work, key, times[row], arrival, self._ttl)
            if key in self.store or (has_features[row] and self._admit(work, key)):
                work.rows_of.setdefault(key, []).append(row)
                if self._ttl:
                    self._note_record(key)
            elif has_features[row]:
                reason = f"the key is new, and the limit of {self._max_keys} keys is reached"
                rejected.append(Rejected(int(batch.sources[row]), reason))
            else:
                self._hold_label(batch, row, key)
        for key in list(work.rows_of):
            self._process_key(work, key)
        self._count_since_label(batch)
        return work.outcomes, rejected

    def _process_key(self, work: _Work, key: Key) -> None:
        if rows := work.rows_of.pop(key, None):
            work.outcomes.append(self.store.engine(key).process(take(work.batch, np.array(rows))))

    def _count_since_label(self, batch: Batch) -> None:
        labelled = np.flatnonzero(batch.label_codes >= 0)
        if len(labelled):
            self._shared.records_since_label = len(batch) - 1 - int(labelled[-1])
        else:
            self._shared.records_since_label += len(batch)

    def _admit(self, work: _Work, key: Key) -> bool:
        if self._ttl and len(self.store) >= self._max_keys:
            # The newcomer's word for the time is enough to displace one key, but no more.
            self._drop_silent_key(work, self._shared.age.claimed() - self._ttl)
        if len(self.store) >= self._max_keys:
            return False
        self.store.add(key, snapshot.decode(self._seed))
        if labels := self._keyless.pop(key, None):
            self._keyless_count -= len(labels)
            self._counts["unmatched_labels"] -= len(labels)  # the engine counts them from here
            records = [{"id": record_id, "label": label} for record_id, label in labels]
            for early in decode_dicts(records, Schema(), range(len(records))).batches:
                self.store.engine(key).process(early)
        return True

    def _hold_label(self, batch: Batch, row: int, key: Key) -> None:
        """A label may come before its key's first record, but a stray one must take no place."""
        label = (batch.ids[row] if batch.ids else None, batch.labels[batch.label_codes[row]])
        self._counts["unmatched_labels"] += 1
        self._keyless.setdefault(key, []).append(label)
        self._keyless_count += 1
        if self._keyless_count > MAX_KEYLESS_LABELS:
            self._keyless_count -= len(self._keyless.popitem(last=False)[1])

    def _pass_time(self, work: _Work, key: Key, time: float, arrival: float, ttl: float) -> None:
        age = self._shared.age
        leap = age.leap
        if age.advance(key, time, arrival, ttl) and leap is not None and leap[1] in self.store:
            self._note_record(leap[1])  # its last record was on this side of the leap
        while self._drop_silent_key(work, age.seconds - ttl):
            pass

    def _note_record(self, key: Key) -> None:
        self._shared.records += 1
        self.store.set_seen(key, (self._shared.age.seconds, self._shared.records))
        self._by_last_record[key] = None
        self._by_last_record.move_to_end(key)

    def _drop_silent_key(self, work: _Work, before: float) -> bool:
        """Drop the key that has been silent longest, if its last record was `before` that age."""
        key = next(iter(self._by_last_record), None)
        if not self._by_last_record or self.store.seen(key)[0] >= before:
            return False
        self._process_key(work, key)
        del self._by_last_record[key]
        counts = Counter(self.store.drop(key))
        self._counts.update(counts, expired=counts.pop("waiting", 0), dropped_keys=1)
        return True

    def tree(self) -> dict[str, Any]:
        """All the state but the keys' own, which `store.changes` gives."""
        self._shared.counts = dict(self._counts)
        shared = msgspec.structs.replace(self._shared, keyless_labels=list(self._keyless.items()))
        return {"seed": self._seed, **msgspec.to_builtins(shared, builtin_types=[bytes])}

    def restore(self, tree: Mapping[str, Any], stored: Iterable[tuple[Key, bytes]]) -> None:
        """Take on a `tree()` and the `stored` keys: all of them, whatever the limit is now."""
        self._shared = msgspec.convert(tree, _Shared)
        self._counts = Counter(self._shared.counts)
        self._keyless = OrderedDict(self._shared.keyless_labels)
        self._keyless_count = sum(map(len, self._keyless.values()))
        self._shared.keyless_labels = []
        for key, data in stored:
            self.store.add_stored(key, data)
        for key, packed in tree.get("engines", ()):  # state format 1 has them in the tree
            self.store.add_packed(key, packed)
        self.set_rules(self._seed, self._max_keys, self._ttl)
