"""The columns of a row that hold codes, for a tracker that takes categories.

Such a row has three parts. First come the numbers. Then comes one code for each `Category` among
the tracker's names. Last, if `Tokens` is among them, come pairs of a sparse feature's code and its
value, and NaN where the pairs run out. A code is a positive whole number, and NaN is missing.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Category:
    """The name of a column that holds the code of a feature's value."""

    name: Hashable


@dataclass(frozen=True)
class Tokens:
    """The name of the columns that hold up to `room` sparse features."""

    room: int


class Codes(NamedTuple):
    """How many categories a row has, and for how many tokens it has room."""

    categories: int = 0
    tokens: int = 0

    @property
    def columns(self) -> int:
        """The columns that they take."""
        return self.categories + 2 * self.tokens


NO_CODES = Codes()


def split_names(names: Sequence[Hashable]) -> tuple[int, Codes]:
    """How many of a tracker's `names` are of numbers, and what the others hold."""
    numbers, categories, tokens = len(names), 0, 0
    while numbers and isinstance(last := names[numbers - 1], Category | Tokens):
        numbers -= 1
        if isinstance(last, Tokens):
            tokens = last.room
        else:
            categories += 1
    return numbers, Codes(categories, tokens)
