"""A service's partition, from format 1 to format 2."""

from typing import Any


def upgrade_rules(rules: dict[str, Any], tree: dict[str, Any]) -> None:
    """The rules that every partition stores, with one model or with one for each key."""
    rules |= {"observe": False, "key_ttl": None, "registry": False}


def upgrade_keys(keyed: dict[str, Any], tree: dict[str, Any]) -> None:
    """The list of keys. Their packed engines and the seed are converted when they are decoded."""
    keyed["counts"] = {"unmatched_labels": keyed.pop("unmatched_labels")}
