"""What the fields of a record mean."""

import msgspec


class Schema(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Every field that is not named here is a numeric feature."""

    id: str | None = "id"
    time: str | None = "time"
    label: str | None = "label"
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    """The fields to one-hot encode."""
