"""Confluent's wire format: a schema's id in a registry, then Avro, Protobuf or JSON.

Importing this needs none of the libraries of the extra `registry`; making a `Registry` does.
"""

from nsda_stream.records.registry.client import (
    SCHEMA_HEADER,
    Registry,
    RegistryUnavailableError,
    without_password,
)

__all__ = ["SCHEMA_HEADER", "Registry", "RegistryUnavailableError", "without_password"]
