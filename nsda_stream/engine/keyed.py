"""One engine for each key: a device, a tenant, a site."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nsda_stream import snapshot
from nsda_stream.engine.core import Engine
from nsda_stream.engine.outcome import Outcome
from nsda_stream.records.batch import Batch, take
from nsda_stream.records.decoding import Rejected

MAX_KEYS = 10_000


class KeyedEngine:
    """Gives each key what an engine of its own would. Records without a key share one engine.

    A model is never evicted: past `max_keys`, the records of a new key are rejected.
    """

    def __init__(
        self,
        seed: bytes,
        open_engine: Callable[[Mapping[str, Any]], Engine],
        max_keys: int = MAX_KEYS,
    ) -> None:
        """`seed` is the snapshot that a new key starts from; `open_engine` opens a tree."""
        self.seed = seed
        self.max_keys = max_keys
        self.engines: dict[bytes | None, Engine] = {}
        self.unmatched_labels = 0
        """Labels for a key that has no model."""
        self._open_engine = open_engine
        self._packed: dict[bytes | None, bytes] = {}  # of keys unchanged since the last tree

    def process(self, batch: Batch) -> tuple[list[Outcome], list[Rejected]]:
        """One outcome for each key in the batch."""
        keys = [None] * len(batch) if batch.keys is None else batch.keys
        has_features = batch.has_features.tolist()
        rows_of: dict[bytes | None, list[int]] = {}
        rejected = []
        for row, key in enumerate(keys):
            if key in self.engines or (has_features[row] and self._admit(key)):
                rows_of.setdefault(key, []).append(row)
            elif has_features[row]:
                reason = f"the key is new, and the limit of {self.max_keys} keys is reached"
                rejected.append(Rejected(int(batch.sources[row]), reason))
            else:
                self.unmatched_labels += 1
        outcomes = []
        for key, rows in rows_of.items():
            self._packed.pop(key, None)
            outcomes.append(self.engines[key].process(take(batch, np.array(rows))))
        return outcomes, rejected

    def _admit(self, key: bytes | None) -> bool:
        if len(self.engines) >= self.max_keys:
            return False
        self.engines[key] = self._open_engine(snapshot.decode(self.seed))
        return True

    def tree(self) -> dict[str, Any]:
        """Each key's snapshot is packed by itself, so a quiet key costs nothing to write again."""
        for key, engine in self.engines.items():
            if key not in self._packed:
                self._packed[key] = zlib.compress(snapshot.encode(engine.tree()), 1)
        return {
            "seed": self.seed,
            "unmatched_labels": self.unmatched_labels,
            "engines": [[key, self._packed[key]] for key in self.engines],
        }

    def restore(self, tree: Mapping[str, Any]) -> None:
        """Take on the keys of a `tree()`, all of them, whatever the limit is now."""
        self.unmatched_labels = int(tree["unmatched_labels"])
        for key, packed in tree["engines"]:
            self.engines[key] = self._open_engine(unpack_engine(key, packed))


def unpack_engine(key: bytes | None, packed: bytes) -> dict[str, Any]:
    """The tree of one key's engine."""
    return snapshot.decode(zlib.decompress(packed), f"the model of the key {key!r}")
