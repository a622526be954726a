import numpy as np
import pytest

import stpdask
from tests.pictures import photograph

FLAGS = ["--block", "4x6", "--rank", "20"]


@pytest.fixture(scope="session")
def picture(tmp_path_factory):
    path = tmp_path_factory.mktemp("picture") / "picture.npy"
    np.save(path, photograph(1500, 1700))
    return path


@pytest.fixture(scope="session")
def check_store(picture):
    """Compares a store made with FLAGS to what one thread makes."""
    expected = stpdask.decompose(picture, block=(4, 6), rank=20, workers=1)
    pixels = expected.reconstruct().compute().astype(int)

    def check(store):
        result = stpdask.open(store)
        assert result.model_error == pytest.approx(expected.model_error, rel=1e-5)
        assert np.abs(result.reconstruct().compute() - pixels).max() <= 1

    return check
