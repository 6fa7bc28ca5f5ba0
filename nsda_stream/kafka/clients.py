"""kafka-python's clients, under the user's settings, with errors that hold no secret."""

import contextlib
import functools
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError, KafkaTimeoutError

from nsda_stream.errors import refuse_unknown_keys
from nsda_stream.kafka.errors import ServiceError
from nsda_stream.kafka.settings import OWN_KEYS
from nsda_stream.kafka.workarounds import accept_empty_markers

ENVIRONMENT_PREFIX = "NSDA_KAFKA_"
FIRST_CONTACT = 10.0
"""The seconds that a command waits for its first answer from a broker."""

log = logging.getLogger(__name__)

_CLIENTS = {"consumer": KafkaConsumer, "producer": KafkaProducer, "admin": KafkaAdminClient}
_TUNING = {
    "client_id": "nsda",
    "metrics_enabled": False,
    "allow_auto_create_topics": False,
    "reconnect_backoff_max_ms": 1000,
    "retry_backoff_ms": 20,  # each transaction may wait this long for the one before it
    "fetch_max_wait_ms": 100,
    "fetch_max_bytes": 2 * 2**20,  # or memory would follow the backlog
    "heartbeat_interval_ms": 1000,
    "session_timeout_ms": 30_000,
    "linger_ms": 20,
    "batch_size": 256 * 1024,
}
_RESERVED = {
    "bootstrap_servers": "use bootstrap",
    "group_id": "use group",
    "group_instance_id": "use instance_id",
    "auto_offset_reset": "use start",
    "max_poll_records": "use batch_size",
} | dict.fromkeys(
    (
        "enable_auto_commit",
        "isolation_level",
        "partition_assignment_strategy",
        "transactional_id",
        "key_serializer",
        "value_serializer",
        "key_deserializer",
        "value_deserializer",
    ),
    "the service's guarantees depend on its own value",
)
_DEFAULTS = {
    name: default
    for client in _CLIENTS.values()
    for name, default in client.DEFAULT_CONFIG.items()
    if name not in _RESERVED
}
_SECRETS = ("sasl_plain_password", "ssl_password", "proxy_url", "socks5_proxy")
_TALKATIVE_LOGGERS = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")


def _is_discreet(record: logging.LogRecord) -> bool:
    """At debug level the client logs its settings and each request, passwords included."""
    return record.levelno > logging.DEBUG


class Clients:
    """Makes clients. The environment overrides `settings`, which override our tuning."""

    def __init__(self, bootstrap: str, settings: Mapping[str, Any], timeout: float) -> None:
        self.bootstrap = bootstrap
        self.timeout = timeout
        self._servers = _servers(bootstrap)
        shared = {name: value for name, value in settings.items() if name not in _CLIENTS}
        shared = _checked(shared, [*_DEFAULTS, *OWN_KEYS], "[kafka]")
        environment = _from_environment()
        self._settings: dict[str, dict[str, Any]] = {}
        for role, client in _CLIENTS.items():
            own = _checked(settings.get(role, {}), list(client.DEFAULT_CONFIG), f"[kafka.{role}]")
            merged = _TUNING | shared | own | environment
            self._settings[role] = {
                name: value for name, value in merged.items() if name in client.DEFAULT_CONFIG
            }
        if self._secrets():
            for name in _TALKATIVE_LOGGERS:
                logging.getLogger(name).addFilter(_is_discreet)

    def admin(self, patience: float = FIRST_CONTACT) -> Any:
        """The first client of any command, so it is the one that explains a failure to connect."""
        patience = min(patience, self.timeout)
        with _client_warnings() as warnings:
            try:
                return self._make("admin", bootstrap_timeout_ms=int(1000 * patience))
            except KafkaTimeoutError:
                cause = f" (last error: {warnings[-1]})" if warnings else ""
                problem = f"cannot reach a broker at {self.bootstrap} in {patience:g} s{cause}"
            except KafkaError as error:
                problem = f"cannot connect to {self.bootstrap}: {error}"
        raise self.error(problem)

    def consumer(self, **fixed: Any) -> Any:
        consumer = self._make(
            "consumer",
            enable_auto_commit=False,
            isolation_level="read_committed",
            auto_offset_reset="none",  # an offset that has gone is an error, never a silent jump
            **fixed,
        )
        accept_empty_markers(consumer)
        return consumer

    def producer(self, **fixed: Any) -> Any:
        return self._make("producer", max_block_ms=int(1000 * self.timeout), **fixed)

    def _make(self, role: str, **fixed: Any) -> Any:
        try:
            return _CLIENTS[role](bootstrap_servers=self._servers, **self._settings[role] | fixed)
        except (ValueError, TypeError, RuntimeError, AssertionError, OSError) as error:
            raise self.error(f"the Kafka client refuses its settings: {error}") from None

    def error(self, problem: str) -> ServiceError:
        return ServiceError(self.redact(problem))

    def silence(self) -> ServiceError:
        return self.error(f"no answer from the broker at {self.bootstrap} for {self.timeout:g} s")

    def redact(self, text: str) -> str:
        for secret in self._secrets():
            text = text.replace(secret, "[hidden]")
        return text

    def _secrets(self) -> set[str]:
        every = self._settings.values()
        return {
            str(settings[name]) for settings in every for name in _SECRETS if settings.get(name)
        }


def _servers(bootstrap: str) -> list[str]:
    servers = [server.strip() for server in bootstrap.split(",")]
    for server in servers:
        match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::(\d{1,5}))?", server)
        if match is None or int(match[1] or 0) >= 2**16:  # not quoted: a URL may hold a password
            raise ValueError("bootstrap must be HOST:PORT, or several with commas between")
    return servers


def _checked(table: Any, known: list[str], place: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{place} must be a table")
    for name in table:
        if name in _RESERVED:
            raise ValueError(f"{name} cannot be set in {place}: {_RESERVED[name]}")
    refuse_unknown_keys(table, known, f"in {place}")
    return {name: _typed(name, value, f"{name} in {place}") for name, value in table.items()}


def _from_environment() -> dict[str, Any]:
    settings = {}
    for variable, text in os.environ.items():
        if variable.startswith(ENVIRONMENT_PREFIX):
            name = variable.removeprefix(ENVIRONMENT_PREFIX).lower()
            if name in _DEFAULTS:
                settings[name] = _typed(name, text, variable)
            else:  # not an error: Kubernetes makes such variables for a service named nsda-kafka
                _warn_once(f"{variable} is ignored: it is not a client setting that can be set")
    return settings


@functools.cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _typed(name: str, value: Any, place: str) -> Any:
    """Give a value its setting's type. An error never quotes it: it may be a misplaced secret."""
    default = _DEFAULTS.get(name)
    if name == "api_version" and isinstance(value, str | list):
        parts = value.split(".") if isinstance(value, str) else value
        return tuple(_typed("retries", part, place) for part in parts)
    if isinstance(default, bool):
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise ValueError(f"{place} must be true or false")
        return str(value).lower() in ("true", "1")
    if (isinstance(default, int | float) or name.endswith("_bytes")) and value != "all":
        if not re.fullmatch(r"-?\d+", str(value)):
            raise ValueError(f"{place} must be a whole number")
        return int(value)
    if name.endswith(("password", "username")) and not isinstance(value, str):
        raise ValueError(f"{place} must be text, in quotes")
    if name.endswith("file") and value is not None and not Path(str(value)).is_file():
        raise ValueError(f"{place} does not name a file")
    return value


@contextlib.contextmanager
def _client_warnings() -> Iterator[list[str]]:
    """The client only logs why a connection failed, such as a bad certificate or password."""
    warnings: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if match := re.search(r"^Bootstrap .* failed: (.*) \(backoff", record.getMessage()):
                warnings.append(match[1])

    logger, listener = logging.getLogger("kafka"), Listener(logging.WARNING)
    logger.addHandler(listener)
    try:
        yield warnings
    finally:
        logger.removeHandler(listener)
