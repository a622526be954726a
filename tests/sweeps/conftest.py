import numpy as np
import pytest

from tests.pictures import photograph


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", photograph(200, 301))
    return tmp_path
