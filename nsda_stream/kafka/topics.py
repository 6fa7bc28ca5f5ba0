"""Find the topics, and create those that are missing where the broker allows it."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

from kafka import errors
from kafka.admin import ConfigResource

from nsda_stream.kafka.errors import ServiceError
from nsda_stream.kafka.settings import Settings

log = logging.getLogger(__name__)

BROKER_DEFAULT = -1
# Compaction never touches the newest segment, so small segments keep a restore short.
_STATE_CONFIGS = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 2**20),
    "min.cleanable.dirty.ratio": "0.1",
}


class Widths(NamedTuple):
    """How many partitions the service's topics have."""

    input: int
    output: int
    dead_letters: int


def partition_count(admin: Any, topic: str) -> int:
    """Zero if the topic does not exist."""
    (described,) = admin.describe_topics([topic])
    error = errors.for_code(described["error_code"])
    if error is errors.TopicAuthorizationFailedError:
        raise ServiceError(f"this user is not authorized for the topic {topic!r}")
    return len(described["partitions"])


def ensure_topic(
    admin: Any, topic: str, partitions: int, configs: Mapping[str, str] | None = None
) -> int:
    """Returns how many partitions the topic has; one that exists is left as it is."""
    if count := partition_count(admin, topic):
        return count
    wanted = {topic: {"num_partitions": partitions, "configs": configs or {}}}
    (result,) = admin.create_topics(wanted, raise_errors=False)["topics"]
    error = errors.for_code(result["error_code"])
    if error not in (errors.NoError, errors.TopicAlreadyExistsError):
        needs = [] if partitions == BROKER_DEFAULT else [f"{partitions} partitions"]
        needs += ["cleanup.policy=compact"] if configs else []
        raise ServiceError(
            f"the topic {topic!r} does not exist, and the broker refuses to create it "
            f"({error.__name__}); create it{' with ' * bool(needs)}{' and '.join(needs)}"
        )
    admin.wait_for_topics([topic])
    if error is errors.NoError:
        log.info("created the topic %s", topic)
    if not (count := partition_count(admin, topic)):
        raise errors.UnknownTopicOrPartitionError(f"not every broker knows {topic!r} yet")
    return count


def prepare(admin: Any, settings: Settings) -> Widths:
    inputs = ensure_topic(admin, settings.input, BROKER_DEFAULT)
    if ensure_topic(admin, settings.state, inputs, _STATE_CONFIGS) < inputs:
        _widen_state(admin, settings.state, inputs)
    _check_compacted(admin, settings.state)
    outputs = ensure_topic(admin, settings.output, inputs)
    return Widths(inputs, outputs, ensure_topic(admin, settings.dead_letters, inputs))


def _widen_state(admin: Any, topic: str, partitions: int) -> None:
    (result,) = admin.create_partitions({topic: partitions}, raise_errors=False).results
    error = errors.for_code(result.error_code)
    if error not in (errors.NoError, errors.InvalidPartitionsError):  # or another instance did it
        raise ServiceError(
            f"the state topic {topic!r} needs {partitions} partitions, as the input has, and "
            f"the broker refuses to add them ({error.__name__})"
        )


def _check_compacted(admin: Any, topic: str) -> None:
    try:
        described = admin.describe_configs([ConfigResource("TOPIC", topic)], config_filter="all")
        policy = described["topic"][topic]["cleanup.policy"]["value"]
    except (errors.AuthorizationError, errors.UnsupportedVersionError, KeyError):
        log.warning("cannot check that the state topic %s has cleanup.policy=compact", topic)
        return
    if policy != "compact":
        raise ServiceError(
            f"the state topic {topic!r} has cleanup.policy={policy}, so retention would delete "
            "the models; set it to compact"
        )
