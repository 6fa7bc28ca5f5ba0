class ServiceError(RuntimeError):
    """Work with Kafka cannot go on. The message says why, and holds no secret."""
