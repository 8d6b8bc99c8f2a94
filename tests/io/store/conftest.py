import pytest

from sparse_gears.io.store import market, sort, writer
from sparse_gears.polynomials import stored


@pytest.fixture
def _tiny_units(monkeypatch):
    """Small inputs then take the paths of huge ones."""
    monkeypatch.setattr(sort, "_LARGEST_BATCH", 100)
    monkeypatch.setattr(market, "_LEAST_WINDOW", 4)
    monkeypatch.setattr(writer, "_BLOCK_WORK", 150)
    monkeypatch.setattr(writer, "_POINTERS_PER_WRITE", 7)
    monkeypatch.setattr(stored, "_CHUNK_BYTES", 400)
    monkeypatch.setattr(stored, "_SCAN_BYTES", 64)
