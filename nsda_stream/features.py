"""From dicts of features to rows of numbers."""

import math
import operator
import reprlib
import struct
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from nsda_stream.arrays import Floats

MAX_FEATURES = 5000


def feature_value(name: Hashable, value: Any) -> float:
    """The value as a float, NaN if it is missing, or an error that names the feature."""
    if value is None:
        return math.nan
    if isinstance(value, str | bytes):
        raise TypeError(
            f"feature {name!r} is text ({reprlib.repr(value)}), and only numbers can be learned; "
            "encode it first, for instance with River's preprocessing.OneHotEncoder"
        )
    if type(value).__name__ == "NAType":  # pandas.NA, without importing pandas
        return math.nan
    try:
        if isinstance(value, np.complexfloating | np.datetime64 | np.timedelta64):
            raise TypeError
        number = float(value)
    except OverflowError:
        number = math.inf
    except (TypeError, ValueError):
        raise TypeError(
            f"feature {name!r} must be a number or None, not {type(value).__name__}"
        ) from None
    if math.isinf(number):
        raise ValueError(f"feature {name!r} is infinite; use None or NaN for a missing value")
    return number


class Features:
    """The model's columns, in order. Immutable but for the buffer that `read` fills."""

    def __init__(self, names: Sequence[Hashable] = ()) -> None:
        if len(names) > MAX_FEATURES:
            raise ValueError(
                f"feature {names[MAX_FEATURES]!r} is past the limit of {MAX_FEATURES} features; "
                "the usual cause is an id column that was one-hot encoded"
            )
        self.names = tuple(names)
        self.column_of = {name: column for column, name in enumerate(self.names)}
        self.row: Floats = np.empty(len(names))
        self._width = len(names) or -1
        self._bytes = self.row.data
        self._pack = struct.Struct(f"{len(names)}d").pack_into
        self._pick: Callable[[Any], Any] = (
            operator.itemgetter(*names) if len(names) > 1 else self._pick_only
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Features, (self.names,)

    def _pick_only(self, x: Mapping[Hashable, Any]) -> tuple[Any]:
        return (x[self.names[0]],)

    def read(self, x: Mapping[Any, Any]) -> dict[Hashable, float] | None:
        """Fill `row` from `x`, and return the entries of `x` that have no column, if any."""
        if type(x) is dict and len(x) == self._width:
            try:
                values = self._pick(x)
                # One C call that refuses text and None, and exposes an infinity.
                if math.hypot(*values) != math.inf:
                    self._pack(self._bytes, 0, *values)
                    return None
            except (KeyError, TypeError, ValueError, OverflowError):
                pass
        return self._read_one_by_one(x)

    def _read_one_by_one(self, x: Mapping[Any, Any]) -> dict[Hashable, float] | None:
        if not hasattr(x, "items"):
            raise TypeError(f"x must be a dict of features, not {type(x).__name__}")
        self.row.fill(math.nan)
        unknown = {}
        for name, value in x.items():
            number = feature_value(name, value)
            column = self.column_of.get(name)
            if column is None:
                unknown[name] = number
            else:
                self.row[column] = number
        return unknown or None

    def arrange(self, names: tuple[Hashable, ...], values: Floats) -> Floats:
        """Put a table (n, len(names)) into the model's columns, leaving unknown ones out."""
        if names == self.names:
            return np.require(values, np.float64, ["C", "W"])
        arranged = np.full((len(values), len(self.names)), math.nan)
        known = [index for index, name in enumerate(names) if name in self.column_of]
        arranged[:, [self.column_of[names[index]] for index in known]] = values[:, known]
        return arranged
