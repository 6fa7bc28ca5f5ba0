"""Finds each message's schema in the registry, and keeps a reader for it."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from urllib.parse import unquote

from nsda_stream.records.limits import MAX_RECORD_BYTES, too_large
from nsda_stream.records.parsing import parse_json

Reader = Callable[[bytes], Any]

SCHEMA_HEADER = "__value_schema_id"
"""A producer may send the prefix in this Kafka header. Put it back in front of the value."""

_PREFIX_LENGTHS = {b"\0": 5, b"\1": 17}  # by magic byte: an id of four bytes, or a GUID
_NO_SUCH_SCHEMA = 40403
_CLIENT_DEFAULTS = {"timeout": 3, "max.retries": 0}  # the caller waits, where it can be stopped
_SECRET_OPTION = re.compile(r"password|secret|token$|user\.info")
_URL = re.compile(r"(?P<scheme>\w+://)?(?:(?P<user>.*)@)?(?P<rest>.*)", re.DOTALL)


class RegistryUnavailableError(Exception):
    """The registry gave no usable answer. The record may be good, so wait and ask again."""


def _split_urls(urls: str) -> tuple[str, str | None]:
    """The URLs without credentials, and the first `user:password` that they had."""
    parts = [_URL.match(url.strip()) for url in re.split(r",(?=\s*https?://)", urls)]
    plain = ",".join(f"{part['scheme'] or ''}{part['rest']}" for part in parts if part)
    return plain, next((unquote(part["user"]) for part in parts if part and part["user"]), None)


def without_password(url: str) -> str:
    """The registry's `url` as it may be shown.

    >>> without_password("https://key:s3cr/t@registry:8081")
    'https://registry:8081'
    """
    return _split_urls(url)[0]


def _prefix(value: bytes) -> bytes | None:
    length = _PREFIX_LENGTHS.get(value[:1])
    return value[:length] if length is not None and len(value) >= length else None


def _schema_id(prefix: bytes) -> int | str:
    return int.from_bytes(prefix[1:]) if prefix[0] == 0 else str(uuid.UUID(bytes=prefix[1:]))


class Registry:
    """A schema registry. A schema never changes, so each is fetched once.

    Args:
        url: Such as `https://user:password@host:8081`; or several, with commas between.
        options: Further settings of confluent-kafka's `SchemaRegistryClient`.

    Raises:
        ValueError: A setting is wrong, or the extra `registry` is not installed.
    """

    def __init__(self, url: str, options: Mapping[str, Any] | None = None) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from nsda_stream.records.registry import avro, protobuf
        except ImportError as error:
            raise ValueError(
                "--schema-registry needs the extra 'registry': "
                f'pip install "nsda-stream[registry]" ({error})'
            ) from None
        self.url, user = _split_urls(url)
        """Without credentials, which the HTTP library would log as part of it."""
        if not self.url.startswith(("http://", "https://")):
            raise ValueError(f"--schema-registry must begin with http:// or https://: {self.url!r}")
        settings = {**_CLIENT_DEFAULTS, **(options or {}), "url": self.url}
        if user is not None:
            settings["basic.auth.user.info"] = user
        self._secrets = [
            str(value).split(":", 1)[-1]
            for name, value in settings.items()
            if _SECRET_OPTION.search(name)
        ]
        try:
            self._client: Any = SchemaRegistryClient(settings)
        except (ValueError, TypeError, OSError) as error:
            raise ValueError(f"the schema registry's settings: {self._redacted(error)}") from None
        self._make_reader = {"AVRO": avro.reader, "PROTOBUF": protobuf.reader}
        self._readers: dict[bytes, Reader] = {}

    def parser_for(self, values: Iterable[bytes | None]) -> Reader:
        """Fetch the schemas of `values`, and return a function that parses any one of them.

        That function asks the registry nothing. It reads a value without the prefix as plain
        JSON, and raises ValueError for a bad one, also for one whose schema does not exist.

        Raises:
            RegistryUnavailableError: The registry is down, refuses, or answers with nonsense.
        """
        prefixes = dict.fromkeys(_prefix(value) for value in values if value)
        readers = {prefix: self._reader(prefix) for prefix in prefixes if prefix is not None}

        def parse(value: bytes) -> Any:
            if (prefix := _prefix(value)) is None:
                return parse_json(value)
            if len(value) > MAX_RECORD_BYTES:
                raise too_large(value)
            if (reader := readers[prefix]) is None:
                raise ValueError(f"the registry has no schema with the id {_schema_id(prefix)}")
            return reader(value[len(prefix) :])

        return parse

    def _reader(self, prefix: bytes) -> Reader | None:
        if prefix not in self._readers:
            schema_id = _schema_id(prefix)
            try:
                if (schema := self._schema(schema_id)) is None:
                    return None
                self._readers[prefix] = self._reader_of(schema)
            except Exception as error:  # the client lets its HTTP library's own errors through
                refuses = getattr(error, "http_status_code", None) in (401, 403)
                raise RegistryUnavailableError(
                    f"the schema registry at {self.url} "
                    f"{'refuses the credentials' if refuses else 'gives no usable answer'} "
                    f"for the schema {schema_id}: {self._redacted(error)}"
                ) from None
        return self._readers[prefix]

    def _schema(self, schema_id: int | str) -> Any:
        """None if the registry itself says that there is none; a proxy's 404 does not count."""
        client = self._client
        fetch = client.get_schema if isinstance(schema_id, int) else client.get_schema_by_guid
        client.clear_caches()  # they do not tell one format of a schema from another
        try:
            schema = fetch(schema_id)
        except Exception as error:
            if getattr(error, "error_code", None) == _NO_SUCH_SCHEMA:
                return None
            raise
        if schema.schema_type != "PROTOBUF":
            return schema
        client.clear_caches()
        return fetch(schema_id, fmt="serialized")

    def _reader_of(self, schema: Any) -> Reader:
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return parse_json
        references: dict[str, str] = {}
        self._gather(schema, "serialized" if kind == "PROTOBUF" else None, references)
        return self._make_reader[kind](schema.schema_str, references)

    def _gather(self, schema: Any, form: str | None, references: dict[str, str]) -> None:
        """Adds the schemas that `schema` refers to by name, each after those that it needs."""
        for each in schema.references or ():
            if each.name not in references:
                found = self._client.get_version(each.subject, each.version, True, form).schema
                self._gather(found, form, references)
                references[each.name] = found.schema_str or ""

    def _redacted(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "***")
        return text[:300]
