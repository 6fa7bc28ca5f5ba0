"""Errors that one layer raises for another to tell apart. Users can catch each as ValueError."""


class TooOldError(ValueError):
    """A query for a time that has left the lag."""


class SnapshotError(ValueError):
    """Bytes that are not a whole snapshot, or not one that this release can read."""


class RowRefusedError(ValueError):
    """A row of a batch was refused. The rows before it took effect; it and the rest did not."""

    def __init__(self, index: int, cause: Exception) -> None:
        super().__init__(index, cause)
        self.index = index
        self.cause = cause

    def __str__(self) -> str:
        return f"row {self.index}: {self.cause}"
