import pytest

from stpdask.plan import compress


@pytest.fixture
def small_tiles(monkeypatch):
    """Tiles of at most 64 x 64 x 32, so that small arrays have many."""
    monkeypatch.setattr(compress, "coded_tile", lambda shape: tuple(map(min, shape, (64, 64, 32))))
