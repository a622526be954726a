import pytest

from stpdask.io.readers import views


@pytest.fixture
def as_if_large(monkeypatch):
    """Small files take the path of large ones: windows are decoded, not cut from one held copy."""
    monkeypatch.setattr(views, "HELD_BYTES", 0)
