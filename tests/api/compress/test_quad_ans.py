"""Stores of the first release open, and are what docs/formats/quad-ans.md says."""

import numpy as np
import pytest

import stpdask
from tests.api.compress.plain_quad_ans import read_store
from tests.system import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("name", ["compress-picture", "compress-stack"])
def test_the_stores_of_the_first_release_open(name):
    expected, store = np.load(FIXTURES / f"{name}.npz")["pixels"], FIXTURES / f"{name}.stp.zarr"
    differences = stpdask.open(store).reconstruct().compute().astype(int) - expected
    assert np.abs(differences).max() <= 1
    assert np.count_nonzero(differences) <= 3
    assert stpdask.verify(store).ok
    plain = read_store(store).clip(0, np.iinfo(expected.dtype).max)
    assert np.abs(plain - expected)[expected > 1].max() < 0.51


@pytest.mark.parametrize("factor", [2, 4, 8])
def test_they_can_be_read_small(factor):
    result = stpdask.open(FIXTURES / "compress-picture.stp.zarr")
    whole = result.reconstruct()[:32, :32].compute()
    means = whole.reshape(32 // factor, factor, 32 // factor, factor, -1).mean(axis=(1, 3))
    assert (result.reconstruct(region="0:32,0:32", downsample=factor).compute() - means).std() < 2
