"""Docstring examples write files, so each runs in a folder of its own."""

from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
