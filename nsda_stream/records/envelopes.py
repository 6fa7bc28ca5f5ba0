"""The envelopes that producers put around a record: Kafka Connect's, Debezium's and Telegraf's."""

import base64
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from nsda_stream.records.schema import Schema

OPERATION = "__op"
"""The field of a flat record for Debezium's `op`; its own flattening transform uses this name."""
DELETED = "__deleted"
"""That transform keeps a deleted row under this flag."""
INSERT, UPDATES, WITHOUT_ROW = "c", ("u", "r"), ("d", "t", "m")
DEBEZIUM = "Debezium"

_CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"


def is_connect(message: Mapping[Any, Any]) -> bool:
    """Whether `message` is what Kafka Connect's JSON converter writes with schemas enabled."""
    return len(message) == 2 and "schema" in message and "payload" in message


def is_change_event(message: Mapping[Any, Any]) -> bool:
    """Whether `message` is one of Debezium's change events."""
    return message.get("op") in (INSERT, *UPDATES, *WITHOUT_ROW) and (
        "after" in message or "before" in message or ("source" in message and "ts_ms" in message)
    )


def _is_telegraf(message: Mapping[Any, Any]) -> bool:
    return isinstance(message.get("fields"), dict) and "tags" in message and "timestamp" in message


def recognise(message: Mapping[Any, Any]) -> tuple[str, str] | None:
    """The producer of the envelope `message` and the path of its record; None if it is none."""
    if is_connect(message):
        payload = message["payload"]
        if isinstance(payload, dict) and is_change_event(payload):
            return DEBEZIUM, "payload.after"
        return "Kafka Connect", "payload"
    if is_change_event(message):
        return DEBEZIUM, "after"
    return ("Telegraf", "fields,tags") if _is_telegraf(message) else None


def refuse_envelope(part: Mapping[Any, Any], path: str, schema: Schema) -> None:
    """Raise ValueError if `part`, found at `path` ("" or ending in a dot), is still an envelope.

    An option of `schema` that names something in the envelope shows that its user knows of it.
    """
    if (found := recognise(part)) is None:
        return
    producer, inner = found
    head = inner.replace(",", ".").partition(".")[0]
    if head not in schema.ignore and not any(name.startswith(f"{head}.") for name in schema.roles):
        wanted = ",".join(path + each for each in inner.split(","))
        raise ValueError(f"the record looks like an envelope of {producer}; pass --unwrap {wanted}")


def with_decimals(value: Any, schema: Any) -> Any:
    """The payload `value` with the decimals that Connect's `schema` wrote in base 64 as numbers."""
    if not isinstance(schema, dict):
        return value
    try:
        if isinstance(value, dict) and schema.get("type") == "struct":
            return value | {
                field["field"]: with_decimals(value[field["field"]], field)
                for field in schema["fields"]
                if field["field"] in value and ("name" in field or "fields" in field)
            }
        if isinstance(value, str) and schema.get("name") == _CONNECT_DECIMAL:
            unscaled = base64.b64decode(value, validate=True)
            return unscaled_number(unscaled, int(schema["parameters"]["scale"]))
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
        raise ValueError("the payload does not fit the Kafka Connect schema beside it") from None
    return value


def unscaled_number(unscaled: bytes, scale: int) -> int | float:
    """The decimal that is the signed big-endian integer `unscaled` over ten to the `scale`.

    >>> unscaled_number(bytes([0xFF, 0x6A]), 2)
    -1.5
    """
    return decimal_number(Decimal(f"{int.from_bytes(unscaled, signed=True)}e{-scale}"))


def decimal_number(value: Decimal) -> int | float:
    """`value` as an integer if it is one, since it may be an id, and otherwise as a float."""
    number = float(value)
    return int(value) if abs(number) < 1e38 and value == value.to_integral_value() else number
