"""The `params` of users' functions: each a number, an array or a word, or those by label."""

import numbers
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from nsda_stream.dynamics.parameters import ByLabel, checked, for_label

RESERVED = ("Q", "R", "mean0", "cov0")


def by_name(params: object, taken: Collection[Hashable]) -> dict[str, Any]:
    """The user's `params` as a dict by name.

    Also reads {label: {name: value}}, where the inner keys and not the outer are `taken`.
    """
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict by name, not {params!r}")
    tables = list(params.values())
    if all(
        isinstance(table, Mapping) and all(key in taken for key in table) for table in tables
    ) and not any(key in taken for key in params):
        names = dict.fromkeys(name for table in tables for name in table)
        return {
            name: {label: table[name] for label, table in params.items() if name in table}
            for name in names
        }
    return dict(params)


def frozen(params: Mapping[str, Any]) -> ByLabel | None:
    """The `params` by name, checked, sorted and hashable; None if there are none."""
    for name in params:
        if not isinstance(name, str):
            raise TypeError(f"params must be by name, as in {{'rate': {{{name!r}: 0.1}}}}")
        if name in RESERVED:
            raise ValueError(f"params may not have the name {name!r}, which is the model's own")
    values: dict[Hashable, Any] = {
        name: _frozen(f"params[{name!r}]", params[name]) for name in sorted(params)
    }
    return ByLabel(values) if values else None


def _frozen(place: str, value: object) -> Any:
    if isinstance(value, Mapping) and value:
        if any(isinstance(each, Mapping) for each in value.values()):
            raise TypeError(f"{place} must be a value, or a dict of values by label")
        return ByLabel({key: _frozen(f"{place}[{key!r}]", each) for key, each in value.items()})
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    return str(value) if isinstance(value, str) else checked(place, value, "matrix")


def is_number(value: Any) -> bool:
    """Whether a param's `value` is numeric for every label, so that it can be learned."""
    values = value.values() if isinstance(value, Mapping) else [value]
    return not any(each is None or isinstance(each, bool | str) for each in values)


def as_passed(value: Any) -> Any:
    """A `value` as functions get it. An array is read-only, so no call can change the next."""
    if not isinstance(value, tuple | np.ndarray):
        return value
    array = np.array(value, dtype=np.float64)
    array.flags.writeable = False
    return array


def of_label(name: str, value: Any, label: Hashable) -> Any:
    """What the functions of `label` get for the param with this `name` and `value`."""
    return as_passed(for_label(f"params[{name!r}]", value, label))
