import pytest

import stpdask
from stpdask.io.writers import writer
from stpdask.plan import export


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Reconstructs a KnownModel in the smallest tiles that the format allows, and gives the path."""
    monkeypatch.setattr(export, "TILE_SAMPLES", 1)

    def run(model, name, **options):
        stpdask.reconstruct(stpdask.Result(model), name if "://" in name else tmp_path / name, **options)
        return tmp_path / name

    return run


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(writer, "TILE_SIDES", (32, 16))
    monkeypatch.setattr(writer, "TOP_LEVEL_SIDE", 40)
    monkeypatch.setattr(export, "SMALL_TILE_SAMPLES", 1)
