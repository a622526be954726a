"""The stores are what docs/compress-format.md says, and stay readable."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stpdask
from stpdask.api.results import model_of
from stpdask.base.raster import Metadata, Window
from stpdask.kernels.coding.bits import Reader, pack, pack_signed
from stpdask.kernels.coding.scheme import Scheme
from stpdask.kernels.coding.tables import flat_tables
from stpdask.kernels.coding.tiles import SourceTile, decode_tile
from tests.compress.forcing import forcing
from tests.compress.pictures import landscape, photograph
from tests.compress.plain_reader import Bits, read_store
from tests.system import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize(
    ("array", "scheme", "psnr"),
    [
        (photograph(70, 150), (4, "pca", 3, False), 35),
        (photograph(70, 90), (32, "pca", 3, True), 45),
        (photograph(20, 30, 40), (8, "pca", 12, True), 45),
        (photograph(20, 30, 40), (16, "dct", 8, False), 40),
        (landscape(30, 40, 1), (8, "dct", 1, False), 190),
        (landscape(30, 40, 2) * np.exp(5j * landscape(30, 40, 2, seed=1)), (8, "pca", 4, False), 50),
        (photograph(70, 20).astype("int16") - 100, (8, "pca", 3, False), 1000),
        (landscape(20, 70).astype("float32"), (8, "pca", 3, False), 1000),
    ],
)
def test_a_reader_written_from_the_page_gets_the_same_values(array, scheme, psnr, tmp_path, small_tiles):
    with forcing(*scheme):
        result = stpdask.compress(array, tmp_path / "a", psnr=psnr)
    assert (result.relative_error == 0) == (psnr == 1000)
    ours = model_of(result).decode(Window.whole(array.shape))
    assert np.abs(read_store(tmp_path / "a") - ours).max() < (1e-3 if array.itemsize == 1 else 1e-13)


@pytest.mark.parametrize("name", ["compress-picture", "compress-stack"])
def test_the_stores_of_the_first_release_open(name):
    expected = np.load(FIXTURES / f"{name}.npz")["pixels"]
    differences = stpdask.open(FIXTURES / f"{name}.stp.zarr").reconstruct().compute().astype(int) - expected
    assert np.abs(differences).max() <= 1
    assert np.count_nonzero(differences) <= 3
    plain = read_store(FIXTURES / f"{name}.stp.zarr").clip(0, np.iinfo(expected.dtype).max)
    assert np.abs(plain - expected)[expected > 1].max() < 0.51


@given(st.lists(st.integers(0, 2**61) | st.integers(0, 9)), st.lists(st.integers(-(2**60), 2**60)))
def test_lists_of_numbers_come_back(plain, signed):
    data = pack(plain) + pack_signed(signed)
    reader, bits = Reader(data), Bits(data)
    assert reader.numbers(len(plain)).tolist() == bits.plain(len(plain)) == plain
    assert reader.signed(len(signed)).tolist() == bits.signed(len(signed)) == signed
    assert reader.at == len(data)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_malformed_layers_give_an_error_or_pixels_and_never_a_crash():
    array, scheme = photograph(40, 50), Scheme(8, 3, "pca", (3, 2, 3, 2), flat_tables(8))
    layers, random, refused = (
        SourceTile(array, Metadata()).code(scheme, 3000).layers.data,
        np.random.default_rng(0),
        0,
    )
    for _ in range(300):
        altered = [bytearray(layer) for layer in layers]
        layer = altered[random.integers(4)]
        layer[random.integers(len(layer))] = random.integers(256)
        try:
            decode_tile(
                list(map(bytes, altered)),
                scheme,
                array.shape,
                array.dtype,
                Window.whole(array.shape),
                array.copy(),
                (0, 0, 0),
            )
        except ValueError:
            refused += 1
    assert refused > 10


def test_kernels_run_where_no_cache_can_be_written():
    # With only this locator, Numba finds no place for the cache of a module.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    code = "from stpdask.kernels.coding import bits; print(bits.pack([3]).hex(), bits._pack.stats.cache_path)"
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["04", "None"], done.stderr
