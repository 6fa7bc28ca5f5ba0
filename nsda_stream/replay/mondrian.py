"""River's Aggregated Mondrian Forest, for rows with categories and gaps."""

from typing import Any

from river import forest

MOST_CATEGORIES = 32

Row = dict[str, float | str]


class MondrianForest:
    """The forest keeps the columns of the first row that it learns, so it is given all of them.

    Each field of categories has MOST_CATEGORIES one-hot columns from the start, and its values take
    them in the order that they come. A missing number is the last one learned. Numbers are not
    scaled: a running scaler moves rows away from the splits made for them, which cost the forest
    over 30 points on the first 3,000 rows or so of the gas and emg_myo streams.

    Args:
        numbers: The names of the numeric features.
        categories: The names of the others.
    """

    def __init__(self, numbers: tuple[str, ...] = (), categories: tuple[str, ...] = ()) -> None:
        self._forest = forest.AMFClassifier(seed=1)
        self._slots = {
            name: [f"{name}\0{slot}" for slot in range(MOST_CATEGORIES)] for name in categories
        }
        self._slot_of: dict[str, dict[float | str, str]] = {name: {} for name in categories}
        slots = (slot for each in self._slots.values() for slot in each)
        self._blank: dict[Any, Any] = dict.fromkeys([*numbers, *slots], 0.0)

    def learn_one(self, x: Row, y: str) -> None:
        """Learns that the row `x` is of class `y`."""
        for name, value in x.items():
            slot_of = self._slot_of.get(name)
            if slot_of is not None and len(slot_of) < MOST_CATEGORIES:
                slot_of.setdefault(value, self._slots[name][len(slot_of)])
            elif slot_of is None and not isinstance(value, str):
                self._blank[name] = value
        self._forest.learn_one(self._dense(x), y)

    def predict_proba_one(self, x: Row) -> dict[Any, float]:
        """The probability of each class for the row `x`."""
        return dict(self._forest.predict_proba_one(self._dense(x)))

    def _dense(self, x: Row) -> dict[Any, Any]:
        dense = self._blank.copy()
        for name, value in x.items():
            if not isinstance(value, str):
                dense[name] = value
            elif slot := self._slot_of.get(name, {}).get(value):
                dense[slot] = 1.0
        return dense
