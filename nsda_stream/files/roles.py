"""Which column is the target, which the time and which the id."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from nsda_stream.files.dialect import TARGET_NAMES, TIME_NAMES
from nsda_stream.files.options import (
    InputError,
    Known,
    Notices,
    ReadOptions,
    listed,
    quoted,
    suggestion,
)
from nsda_stream.files.profile import Profile
from nsda_stream.files.table import Table, folded
from nsda_stream.files.times import look_like_dates
from nsda_stream.learner import MAX_CLASSES

_UNSEEN = Profile("empty")


@dataclass
class Roles:
    target: str | None = None
    time: str | None = None
    time_of_day: str | None = None
    """Where `time` has the date alone."""
    id: str | None = None
    key: str | None = None
    ignored: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)

    def taken(self) -> set[str | None]:
        roles = {self.target, self.time, self.time_of_day, self.id, *self.ignored}
        return roles if self.key in self.categorical else roles | {self.key}


def loosely(name: str) -> str:
    """What is left of a name however a spreadsheet or R respells it."""
    return "".join(letter for letter in folded(name) if letter not in " _.")


def choose_roles(
    table: Table,
    profiles: Mapping[str, Profile],
    options: ReadOptions,
    known: Known,
    notices: Notices,
) -> Roles:
    """The user's word comes first, then a loaded model's, then the usual names."""
    return _Chooser(table, profiles, options, known, notices).choose()


class _Chooser:
    def __init__(
        self,
        table: Table,
        profiles: Mapping[str, Profile],
        options: ReadOptions,
        known: Known,
        notices: Notices,
    ) -> None:
        self._table, self._profiles, self._options = table, profiles, options
        self._known, self._notices = known, notices
        self._roles = Roles()

    def choose(self) -> Roles:
        roles, options, fields = self._roles, self._options, self._known.fields
        for role in ("target", "time", "id", "key"):
            if (name := getattr(options, role)) is not None:
                setattr(roles, role, self._given(name, role))
        roles.ignored = self._given_list(options.ignore, "ignore")
        roles.categorical = self._given_list(options.categorical, "categorical")
        self._refuse_two_roles()
        for role, chosen in (("ignore", roles.ignored), ("categorical", roles.categorical)):
            for name in fields.get(role, ()):
                found = self._named([name]) or name
                if found not in roles.taken() and found not in roles.categorical:
                    chosen.append(found)
        if roles.id is None and fields.get("id") != roles.key:
            roles.id = self._named([fields.get("id") or "id"])
        roles.id = roles.id or self._named(["id"])
        if roles.time is None:
            self._choose_time()
        self._pair_time_of_day()
        if options.labels is not None:
            self._set_aside_own_labels()
        elif roles.target is None:
            roles.target = self._choose_target()
        if roles.target is not None:
            self._check_target(roles.target)
        return roles

    def _free(self) -> list[str]:
        taken = self._roles.taken() | set(self._roles.categorical)
        return [name for name in self._profiles if name not in taken]

    def _named(self, wanted: Iterable[str | None]) -> str | None:
        return next(
            (found for name in wanted if name and (found := _find(name, self._free()))), None
        )

    def _given(self, name: str, option: str) -> str:
        names = list(self._profiles)
        if found := _find(name, names):
            return found
        if name.isdecimal() and 0 < int(name) <= len(names):
            return names[int(name) - 1]
        if self._table.of_records and (found := self._further_on(name)):
            return found
        hint = suggestion(name, names)
        raise InputError(f"--{option}: {self._table.name} has no column {quoted(name)}; {hint}")

    def _further_on(self, name: str) -> str | None:
        chunks = self._table.chunks.ahead()
        return next((found for chunk in chunks if (found := _find(name, chunk.columns))), None)

    def _given_list(self, values: Iterable[str], option: str) -> list[str]:
        """Each value is a name, or several with commas between them."""
        return [
            self._given(name, option)
            for value in values
            for name in ([value] if _find(value, self._profiles) else value.split(","))
        ]

    def _refuse_two_roles(self) -> None:
        roles, option_of = self._roles, dict[str, str]()
        single = [("target", roles.target), ("time", roles.time), ("id", roles.id)]
        for option, name in [*single, *(("ignore", name) for name in roles.ignored)]:
            if name is not None and option_of.setdefault(name, option) != option:
                raise InputError(f"{quoted(name)} is given for --{option_of[name]} and --{option}")

    def _of_kind(self, kind: str) -> list[str]:
        return [name for name in self._free() if self._profiles[name].kind == kind]

    def _choose_time(self) -> None:
        for wanted in (self._known.fields.get("time"), *TIME_NAMES):
            name = self._named([wanted])
            if name is not None and self._can_be_time(name):
                self._roles.time = name
                return
        dates = self._of_kind("date") or [
            name for name in self._of_kind("number") if self._could_be_dates_as_numbers(name)
        ]
        if len(dates) == 1:
            self._roles.time = dates[0]
            clocks = self._of_kind("clock")
            self._roles.time_of_day = clocks[0] if len(clocks) == 1 else None
        elif dates:
            self._notices.say(f"{listed(dates)} all hold dates; choose the time with --time")

    def _could_be_dates_as_numbers(self, name: str) -> bool:
        profile = self._profiles[name]
        if profile.numbers is None or profile.distinct < 4 or name in self._known.features:
            return False
        serials = bool(re.search("date|day|time", folded(name)))
        return profile.rises and look_like_dates(profile.numbers, serials=serials)

    def _can_be_time(self, name: str) -> bool:
        profile = self._profiles[name]
        if profile.kind in ("words", "nested") and not self._options.time_format:
            self._notices.say(
                f"{quoted(name)} is not used as the time: it holds no numbers, and no dates in a "
                "known form (see --time-format)"
            )
            return False
        if name == "T" and not profile.rises:
            self._notices.say("'T' goes up and down, so it is a feature and not the time")
            return False
        return True

    def _pair_time_of_day(self) -> None:
        roles, dates = self._roles, self._of_kind("date")
        is_clock = self._profiles.get(roles.time or "", _UNSEEN).kind == "clock"
        if is_clock and len(dates) == 1:
            roles.time, roles.time_of_day = dates[0], roles.time

    def _set_aside_own_labels(self) -> None:
        """Labels from another file leave the file's own as a leak among the features."""
        roles = self._roles
        own = roles.target or self._named(TARGET_NAMES[:3])
        if own is not None:
            self._notices.say(f"{quoted(own)} is left out, since --labels gives the labels")
            roles.target, roles.ignored = None, [*roles.ignored, own]

    def _choose_target(self) -> str | None:
        table, known = self._table, self._known
        name = self._named([known.fields.get("label"), *TARGET_NAMES])
        if name is not None and (folded(name) != "y" or not _is_continuous(self._profiles[name])):
            return name
        if table.of_records and self._roles.id and (late := self._further_on("label")):
            return late
        candidates = [
            name
            for name in self._free()
            if not table.of_records or self._is_in_most_records(name)
            if table.declared.get(name) != "index" and self._profiles[name].kind != "date"
        ]
        # A trailing delimiter makes an empty last column with no name.
        while candidates and self._profiles[candidates[-1]].kind == "empty":
            if candidates[-1] != f"x{list(self._profiles).index(candidates[-1]) + 1}":
                break
            candidates.pop()
        if candidates and _find(candidates[-1], known.features):
            self._notices.say(f"{table.name} has no labels, so its rows are only predicted")
            return None
        if not candidates:
            raise InputError(f"{table.name} has no column that could be the target")
        last = candidates[-1]
        if (
            known.labels
            and self._profiles[last].filled
            and not self._profiles[last].holds_any(known.labels)
        ):
            raise InputError(
                f"{table.name}: the last column, {quoted(last)}, is no feature of the loaded model "
                "and holds none of its classes; name the target with --target, or leave the "
                "column out with --ignore"
            )
        if _is_continuous(profile := self._profiles[last]):
            raise InputError(
                f"{table.name}: the last column, {quoted(last)}, has {profile.distinct:,} "
                f"different values in {profile.filled:,} rows, which is not like a "
                "class; name the target with --target, or a file of labels with --labels"
            )
        return last

    def _is_in_most_records(self, name: str) -> bool:
        most = max(profile.filled for profile in self._profiles.values())
        return 2 * self._profiles[name].filled > most

    def _check_target(self, name: str) -> None:
        profile = self._profiles.get(name, _UNSEEN)
        if profile.distinct > min(MAX_CLASSES, max(100, profile.filled / 2)):
            raise InputError(
                f"{self._table.name}: the target {quoted(name)} has {profile.distinct:,} different "
                f"values in {profile.filled:,} rows, as a continuous value or an id has; the "
                f"limit is {MAX_CLASSES:,} classes. Name a column of classes with --target"
            )
        if profile.kind == "nested":
            raise InputError(f"{self._table.name}: the target {quoted(name)} is not flat")
        twins = [
            each
            for each in self._free()
            if each.startswith(f"{name}_") and _is_twin(each, self._profiles)
        ]
        if twins:
            raise InputError(
                f"{self._table.name} has two columns called {quoted(name)}; "
                f"leave one out with --ignore {twins[0]}"
            )


def _is_twin(name: str, names: Iterable[str]) -> bool:
    """Whether `unique_names` made this name."""
    return name.rpartition("_")[2] == str(list(names).index(name) + 1)


def _find(wanted: str, names: Iterable[str]) -> str | None:
    names = list(names)
    if wanted in names:
        return wanted
    return next((name for name in names if loosely(name) == loosely(wanted) != ""), None)


def _is_continuous(profile: Profile) -> bool:
    if profile.fractional:
        return profile.distinct > max(3, min(20, profile.filled / 2))
    return profile.distinct > max(20, 0.9 * profile.filled)
