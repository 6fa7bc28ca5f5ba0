"""Bytes that are seldom read, kept out of memory."""

import functools
import sqlite3
import tempfile

_CACHE_KIB = 2048


class Shelf:
    """Holds values in a temporary file without a name, which goes when the shelf does.

    SQLite makes the file only once its cache is full, and reuses the space of removed values.
    Where no temporary folder can be written, the values stay in memory.
    """

    @functools.cached_property
    def _database(self) -> sqlite3.Connection:
        try:
            tempfile.gettempdir()
            path = ""
        except FileNotFoundError:
            path = ":memory:"
        database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        database.executescript(
            f"""PRAGMA page_size = 16384; PRAGMA cache_size = -{_CACHE_KIB};
            PRAGMA journal_mode = OFF; PRAGMA secure_delete = OFF;
            CREATE TABLE shelf (slot INTEGER PRIMARY KEY, value BLOB)"""
        )
        return database

    def _execute(self, statement: str, argument: int | bytes) -> sqlite3.Cursor:
        try:
            return self._database.execute(statement, [argument])
        except sqlite3.Error as error:
            raise OSError(
                f"cannot keep idle models in a temporary file: {error}; TMPDIR chooses its folder"
            ) from error

    def put(self, value: bytes) -> int:
        """Store `value`, and return its slot."""
        slot = self._execute("INSERT INTO shelf (value) VALUES (?)", value).lastrowid
        assert slot is not None
        return slot

    def get(self, slot: int) -> bytes:
        """The value in `slot`."""
        value: bytes = self._execute("SELECT value FROM shelf WHERE slot = ?", slot).fetchone()[0]
        return value

    def remove(self, slot: int) -> None:
        """Free `slot`."""
        self._execute("DELETE FROM shelf WHERE slot = ?", slot)

    def pop(self, slot: int) -> bytes:
        """Free `slot`, and return the value that it held."""
        value = self.get(slot)
        self.remove(slot)
        return value
