"""From the bytes of one JSON message to its value."""

import codecs
import json
from typing import Any

import msgspec

from nsda_stream.records.limits import MAX_RECORD_BYTES, TOO_DEEP, too_large

_decode_json = msgspec.json.Decoder().decode


def parse_json(data: bytes) -> Any:
    """The value in the message or line `data`, or a ValueError that says why there is none."""
    if len(data) > MAX_RECORD_BYTES:
        raise too_large(data)
    try:
        try:
            return _decode_json(data)
        except (msgspec.MsgspecError, UnicodeDecodeError):
            # Python's own encoder writes NaN for a missing value, and Windows a byte-order mark.
            value = json.loads(data.removeprefix(codecs.BOM_UTF8).decode())
            msgspec.json.encode(value)  # refuses half of a surrogate pair
            return value
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    except ValueError as error:
        if len(data) >= 5 and data.startswith(b"\0\0"):
            raise ValueError(
                "the record is not JSON: it begins as Confluent's wire format does, for Avro, "
                "Protobuf or JSON Schema; pass --schema-registry URL"
            ) from None
        raise ValueError(f"the record is not JSON: {error}") from None
