import pytest

from nsda_stream.files import profile, source, table, text


@pytest.fixture
def short_head(monkeypatch):
    """A file of a few hundred rows then has a head, many blocks and a spool, as a long one has."""
    monkeypatch.setattr(source, "_PIECE", 256)
    monkeypatch.setattr(text, "BLOCK_BYTES", 700)
    monkeypatch.setattr(text, "_HELD_BACK", 100)
    monkeypatch.setattr(profile, "HEAD_ROWS", 20)
    monkeypatch.setattr(table, "_KEPT_IN_MEMORY", 2)
