"""State format 1: how a partition's snapshot lies in the compacted state topic.

    key `chunk/GENERATION/N`   piece N of the zlib-compressed snapshot
    key `manifest`             JSON that names the current generation

Each snapshot is a new generation under keys of its own. Its chunks go first, then the manifest,
and only then tombstones for older chunks. So whatever a crash cuts off, and whenever compaction
runs, the last manifest has all of its chunks.
"""

import hashlib
import re
import secrets
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from nsda_stream import snapshot
from nsda_stream.errors import SnapshotError

FORMAT_VERSION = 1
CHUNK_BYTES = 512 * 1024
MANIFEST_KEY = b"manifest"
_CHUNK_PREFIX = b"chunk/"


class Mark(msgspec.Struct, frozen=True):
    """A place in an input partition."""

    offset: int
    """Of the next record."""
    records: int
    """How many the group has taken before it. Offsets have gaps, so they cannot tell."""


class Manifest(msgspec.Struct, frozen=True):
    format: int
    group: str
    topic: str
    mark: Mark
    generation: str
    chunks: int
    sha256: str

    def chunk_keys(self) -> list[bytes]:
        prefix = _CHUNK_PREFIX + self.generation.encode()
        return [b"%s/%d" % (prefix, number) for number in range(self.chunks)]


class Checkpoint(NamedTuple):
    """A snapshot that is ready to be written."""

    manifest: Manifest
    chunks: dict[bytes, bytes]
    stale_keys: list[bytes]


def pack(
    tree: dict[str, Any], group: str, topic: str, mark: Mark, stale_keys: list[bytes]
) -> Checkpoint:
    level = 0 if "keyed" in tree else 1  # the models of keys are compressed already
    data = zlib.compress(snapshot.encode(tree), level)
    pieces = [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]
    generation, digest = secrets.token_hex(8), hashlib.sha256(data).hexdigest()
    manifest = Manifest(FORMAT_VERSION, group, topic, mark, generation, len(pieces), digest)
    return Checkpoint(manifest, dict(zip(manifest.chunk_keys(), pieces, strict=True)), stale_keys)


class _Versioned(msgspec.Struct):
    format: int


class StateLog:
    """What is left of one partition of the state topic once later records replace earlier ones."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._values: dict[bytes, bytes] = {}

    def add(self, records: Iterable[Any]) -> None:
        for record in records:
            if record.value is None:
                self._values.pop(record.key, None)
            elif record.key is not None:
                self._values[record.key] = record.value

    def chunk_keys(self) -> list[bytes]:
        """Of every generation, including any that a crash left without a manifest."""
        return [key for key in self._values if key.startswith(_CHUNK_PREFIX)]

    def manifest(self) -> Manifest | None:
        if (value := self._values.get(MANIFEST_KEY)) is None:
            return None
        try:
            version = msgspec.json.decode(value, type=_Versioned).format
            if version <= FORMAT_VERSION:
                return msgspec.json.decode(value, type=Manifest)
        except (msgspec.MsgspecError, UnicodeDecodeError) as error:
            raise SnapshotError(f"{self.source} has a damaged manifest: {error}") from None
        raise SnapshotError(
            f"{self.source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade nsda-stream"
        )

    def tree(self, manifest: Manifest) -> dict[str, Any]:
        pieces = [self._values.get(key) for key in manifest.chunk_keys()]
        if missing := pieces.count(None):
            raise SnapshotError(f"{self.source} lacks {missing} of its {manifest.chunks} chunks")
        data = b"".join(filter(None, pieces))
        if hashlib.sha256(data).hexdigest() != manifest.sha256:
            raise SnapshotError(f"{self.source} is damaged: its checksum does not match")
        return snapshot.decode(zlib.decompress(data), self.source)


class Note(NamedTuple):
    """The metadata of a committed offset. An offset that an operator has set has none."""

    records: int
    """As in `Mark`."""
    turn: int
    """Counts the partition's owners; see `Writer`."""

    def __str__(self) -> str:
        return f"nsda/{FORMAT_VERSION} records={self.records} turn={self.turn}"


def note_of(committed: Any) -> Note | None:
    """`committed` is the client's offset with its metadata, or None."""
    text = "" if committed is None else committed.metadata or ""
    match = re.match(r"nsda/\d+ records=(\d+) turn=(\d+)", text)
    return None if match is None else Note(int(match[1]), int(match[2]))
