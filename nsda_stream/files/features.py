"""Which columns are numbers, which are one-hot encoded and which are left out."""

import re
from collections.abc import Iterator, Mapping

from nsda_stream.engine.one_hot import MAX_CATEGORIES
from nsda_stream.features import MAX_FEATURES
from nsda_stream.files.numbers import NumberColumn, NumberStyle, is_number
from nsda_stream.files.options import InputError, Known, ReadOptions, listed, quoted
from nsda_stream.files.profile import Profile, profile_of
from nsda_stream.files.roles import Roles, loosely
from nsda_stream.files.table import Cells, Table, folded
from nsda_stream.files.words import WordColumn

_SAVED_INDEX = re.compile(r"unnamed: ?0(\.\d+)?|\.\.\.1|level_0")
_COUNTER = re.compile(r"index|idx|rows?|row ?(id|no|num|number|names)|no\.?|nr\.?|#|.*[ _.]id")
_NUMBERS_AMONG_WORDS = 10  # more different ones than this, and the column was misjudged
_NOTICES = {
    "encoded": "one-hot encoded: {}",
    "index": "left out as a row index: {}",
    "id": "left out as ids or free text: {}; --categorical encodes a column all the same",
    "time": "left out as dates or times: {}",
    "nested": "left out as not flat: {}",
}


class FeatureColumns:
    """A column is judged by its first values, wherever in the file they come."""

    def __init__(
        self, table: Table, roles: Roles, style: NumberStyle, options: ReadOptions, known: Known
    ) -> None:
        self._table, self._roles, self._style = table, roles, style
        self._verbatim, self._known = options.verbatim or table.typed, known
        self.numbers: dict[str, NumberColumn] = {}
        self.words: dict[str, WordColumn] = {}
        self.left_out: list[str] = []
        self._decided = roles.taken()
        self._seen: dict[str, set[str]] = {}
        self._had_no_numbers: set[str] = set()
        self._model_names = {*known.features, *known.categories}
        self._model_name_like = {loosely(name): name for name in sorted(self._model_names)}

    def model_name(self, name: str) -> str:
        """A loaded model may know the column in another letter case."""
        if name in self._model_names or self._table.of_records:
            return name
        return self._model_name_like.get(loosely(name), name)

    def is_undecided(self, name: str) -> bool:
        return name not in self._decided

    def later(self, name: str) -> Iterator[Cells]:
        return (chunk.cells(name) for chunk in self._table.chunks.ahead())

    def number_column(self, name: str, unit: str = "") -> NumberColumn:
        return NumberColumn(name, self._style, lambda: self.later(name), unit)

    def decide(self, columns: Mapping[str, Cells], profiles: Mapping[str, Profile]) -> None:
        verdicts: dict[str, list[str]] = {}
        for place, (name, cells) in enumerate(columns.items()):
            if name in self._decided:
                continue
            profile = profiles.get(name) or profile_of(cells, self._style.missing)
            verdict = self._verdict(name, profile, is_first=place == 0 and len(columns) > 2)
            if verdict is None:
                continue
            self._decided.add(name)
            verdicts.setdefault(verdict, []).append(name)
            if verdict == "number":
                self.numbers[name] = self.number_column(name, profile.unit)
                if profile.unit:
                    self._style.notices.say(
                        f"{quoted(name)} is read as numbers in {quoted(profile.unit)}"
                    )
            elif verdict == "encoded":
                self._encode(name, cells, profile)
            else:
                self.left_out.append(name)
        for verdict, names in verdicts.items():
            if verdict in _NOTICES:
                self._style.notices.say(_NOTICES[verdict].format(listed(names)))
        if len(self.numbers) + len(self.words) > MAX_FEATURES:
            raise InputError(
                f"{self._table.name} has more features than the limit of {MAX_FEATURES:,}"
            )

    def _verdict(self, name: str, profile: Profile, *, is_first: bool) -> str | None:
        declared, known = self._table.declared.get(name), self._known
        if profile.kind == "nested":
            return "nested"
        if name in self._roles.categorical or declared == "category":
            return "encoded"
        if self.model_name(name) in known.features:
            return "number"
        if declared == "index" or _SAVED_INDEX.fullmatch(folded(name)):
            return "index"
        if declared == "date" or profile.kind in ("date", "clock"):
            return "time"
        if profile.kind == "number" or declared == "number":
            return "index" if self._is_index(name, profile, is_first=is_first) else "number"
        if profile.kind == "empty":
            return None
        mostly_new = profile.distinct > max(10, profile.filled / 2)
        all_new = profile.distinct == profile.filled > 3
        return "id" if profile.distinct > MAX_CATEGORIES or mostly_new or all_new else "encoded"

    def _is_index(self, name: str, profile: Profile, *, is_first: bool) -> bool:
        if is_first and (not self._table.named or name == "X"):  # R's name for an unnamed column
            return profile.counts_rows
        is_unique = profile.distinct == profile.filled > 3 and not profile.fractional
        if folded(name) == "index" and not is_first:
            return profile.counts_rows
        return is_unique and bool(_COUNTER.fullmatch(folded(name)))

    def _encode(self, name: str, cells: Cells, profile: Profile) -> None:
        known = self._known.categories.get(self.model_name(name), ())
        self.words[name] = WordColumn(name, self._style, cells, known, verbatim=self._verbatim)
        self._seen[name] = set(known)
        guessed = name not in self._roles.categorical and name not in self._table.declared
        if guessed and (profile.numbers is None or len(set(profile.numbers)) < 2):
            self._had_no_numbers.add(name)

    def watch(self, name: str, values: set[str], line: int) -> None:
        """Checks what the first rows suggested against the values from `line` on."""
        seen = self._seen[name]
        if len(seen) > MAX_CATEGORIES:
            return
        seen |= values
        if name in self._had_no_numbers and sum(map(is_number, seen)) > _NUMBERS_AMONG_WORDS:
            words = sorted(value for value in seen if not is_number(value))
            raise InputError(
                f"{self._table.name}, column {quoted(name)}: it began with words "
                f"({listed(words, 3)}) and has numbers after {self._table.unit} {line}; if the "
                "words mean no value, name them with --missing, and otherwise give --categorical "
                "or --ignore"
            )
        if len(seen) > MAX_CATEGORIES:
            self._style.notices.say(
                f"{quoted(name)} has over {MAX_CATEGORIES} values; the later ones are all "
                "encoded alike"
            )
