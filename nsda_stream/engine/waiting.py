"""The bounded store of records that were answered and whose label has not come."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.records.batch import label_text


class Waiting(msgspec.Struct, gc=False):
    names: tuple[str, ...]
    values: bytes  # float64 (columns,); bytes take a third of a small array's memory
    stamp: float  # the model's time for it; NaN if it had none
    position: float
    proba: bytes  # float64 (classes,), as first answered
    best: int  # the class last announced, by prediction or revision; -1 for none
    id: str | int | None
    tag: Any
    source: int
    key: bytes | None
    leaped: bool = False

    def features(self) -> dict[str, float]:
        return dict(zip(self.names, np.frombuffer(self.values).tolist(), strict=True))

    def first_answer(self) -> Floats:
        return np.frombuffer(self.proba)


class WaitingStore:
    """Oldest first. Records without an id are kept only while they can still be revised."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._records: OrderedDict[str | int, Waiting] = OrderedDict()
        self._revisable: dict[str | int, None] = {}
        self._anonymous = 0

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: Waiting, *, revisable: bool) -> int:
        """Returns how many records with an id it displaced: by age, or by having the same id."""
        slot: str | int
        if record.id is None:
            slot = self._anonymous = self._anonymous + 1
        else:
            slot = label_text(record.id)
        displaced = int(self._remove(slot) is not None)
        self._records[slot] = record
        if revisable:
            self._revisable[slot] = None
        while len(self._records) > self.limit:
            oldest = self._remove(next(iter(self._records)))
            displaced += oldest is not None and oldest.id is not None
        return displaced

    def _remove(self, slot: str | int) -> Waiting | None:
        self._revisable.pop(slot, None)
        return self._records.pop(slot, None)

    def get(self, record_id: str | int | None) -> Waiting | None:
        return None if record_id is None else self._records.get(label_text(record_id))

    def discard(self, record_id: str | int | None) -> None:
        if record_id is not None:
            self._remove(label_text(record_id))

    def revisable(self, oldest: float, latest: float) -> Iterator[Waiting]:
        """The records between two positions. Older ones are never offered again."""
        for slot in list(self._revisable):
            record = self._records[slot]
            if record.position >= oldest:
                if record.position <= latest:
                    yield record
            elif record.id is None:
                self._remove(slot)
            else:
                del self._revisable[slot]

    def state(self) -> dict[str, Any]:
        layouts: dict[tuple[str, ...], int] = {}
        records = []
        for slot, record in self._records.items():
            fields = msgspec.structs.astuple(record)
            layout = layouts.setdefault(record.names, len(layouts))
            records.append([slot in self._revisable, layout, *fields[1:]])
        return {"layouts": [list(names) for names in layouts], "records": records}

    def restore(self, state: dict[str, Any]) -> int:
        """Returns how many records the limit displaced."""
        layouts = [tuple(names) for names in state["layouts"]]
        return sum(
            self.add(Waiting(layouts[layout], *fields), revisable=revisable)
            for revisable, layout, *fields in state["records"]
        )
