"""The engine as a Kafka service: records in, predictions out, each exactly once."""

from nsda_stream.kafka.errors import ServiceError
from nsda_stream.kafka.service import Service
from nsda_stream.kafka.settings import Settings

__all__ = ["Service", "ServiceError", "Settings"]
