"""The stores are what docs/formats/compress.md says, to the bit, and stay readable."""

import os
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stpdask
from stpdask.kernels.coding import bases
from stpdask.kernels.coding.recipes import BASES
from stpdask.kernels.coding.streams import Streams, list_events, to_bytes
from tests.api.compress import plain_reader
from tests.api.compress.forcing import forcing
from tests.api.compress.pictures import landscape, photograph, round_trip
from tests.system import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")
FIXTURES = ROOT / "tests" / "fixtures"


def drawing():
    y, x = np.mgrid[:70, :80]
    return np.stack(
        [(np.hypot(y - 30, x - 35 - n) // 9 * 37 % 11 * 20).astype("uint8") for n in range(3)], axis=2
    )


def holed():
    array = landscape(30, 40, 2).astype("float32")
    array[5:15, 8:30], array[20, 3:9] = np.nan, -9999
    return array


def cases():
    random = np.random.default_rng(0)
    yield photograph(70, 150) // 2 + drawing()[:, :1] // 2, (3, True, (0, 7)), {"psnr": 35}
    yield drawing() // 2 + photograph(70, 80) // 2, (3, True, (5, 6)), {"psnr": 34}
    yield photograph(150, 140), None, {"psnr": 25}
    yield photograph(20, 30, 40), (12, True, (1, 2)), {"psnr": 45}
    yield photograph(20, 30, 40), (8, False, (4, 8)), {"max_abs_error": 3}
    yield landscape(30, 40, 1) ** 20, (1, False, (3, 3)), {"psnr": 110}
    yield landscape(30, 40, 2) * np.exp(5j * landscape(30, 40, 2, seed=1)), None, {"psnr": 50}
    yield holed(), None, {"max_abs_error": 0.01}
    yield holed(), None, {"max_abs_error": 1e-7}
    yield np.dstack([photograph(40, 50, 1), drawing()[:40, :50, :1]]).astype("uint16"), None, {}
    yield photograph(66, 66, 2).astype("int16") * 7 - 900, None, {"lossless": True}
    yield landscape(20, 30) - 0.5, None, {"lossless": True}
    yield np.full((9, 9, 1), 7), None, {"lossless": True}
    for dtype in ("int8", "int16", "int32"):
        yield (
            np.tile(random.integers(np.iinfo(dtype).max, size=(5, 7, 1), dtype=dtype), (9, 9, 1)),
            None,
            {"lossless": True},
        )


def test_a_reader_written_from_the_page_gets_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "stpdask.plan.compress.coded_tile", lambda shape: (*map(min, shape, (128, 128)), shape[2])
    )
    plain_reader.METHODS.clear()
    for number, (array, recipe, target) in enumerate(cases()):
        with forcing(*recipe) if recipe else nullcontext():
            result, copy = round_trip(array, tmp_path, **target)
        assert plain_reader.read_store(result.store).tobytes() == copy.tobytes(), number
    assert {*range(8), "exact", "grid", "terms", "filter", "seams"} == plain_reader.METHODS


@pytest.mark.parametrize("name", ["lapped-picture", "lapped-stack", "lapped-exact", "kept-codes"])
def test_released_stores_open_to_the_same_bits(name):
    expected, store = np.load(FIXTURES / f"{name}.npz")["pixels"], FIXTURES / f"{name}.stp.zarr"
    assert stpdask.open(store).reconstruct().compute().tobytes() == expected.tobytes()
    assert stpdask.verify(store).ok


@pytest.mark.slow
def test_a_plain_processor_gets_the_same_bits(tmp_path):
    """Code for one with no wide vectors and no fused multiply-add."""
    script = "import sys, stpdask as s; sys.stdout.buffer.write(s.open(sys.argv[1]).reconstruct().compute())"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-c", script, FIXTURES / "lapped-picture.stp.zarr"]
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert done.stdout == np.load(FIXTURES / "lapped-picture.npz")["pixels"].tobytes()


def test_no_rounded_table_is_near_a_tie():
    """So another library's cosine, a few units off in its last place, gives the same tables."""
    tables = [bases.exact_atoms(basis) for basis in (*BASES, bases.Basis(2, 1))]
    tables += [bases._cosines(size) for size in range(1, 513)]
    assert min(np.abs(table * 2**bases.PLACES % 1 - 0.5).min() for table in tables) > 2**bases.PLACES * 2e-14


@given(st.lists(st.integers(-(2**52), 2**52) | st.integers(-20, 20)))
def test_lists_of_numbers_come_back(numbers):
    data = to_bytes([list_events(numbers)])
    streams = Streams([data])
    assert streams.numbers(len(numbers)).tolist() == plain_reader.Code(data).list(len(numbers)) == numbers
    streams.check_end()


SIZES = {
    "picture": (lambda: photograph(512, 768), {"psnr": 38}, 92_100),
    "smooth picture": (lambda: photograph(512, 768), {"psnr": 30}, 11_700),
    "drawn picture": (
        lambda: np.tile(drawing(), (4, 4, 1)) // 2 + photograph(280, 320) // 2,
        {"psnr": 34},
        30_600,
    ),
    "stack": (lambda: (4000 * landscape(120, 150, 50)).astype("uint16"), {"psnr": 55}, 23_600),
    "bounded": (lambda: photograph(256, 256), {"max_abs_error": 2}, 48_500),
    "exact": (lambda: photograph(256, 256), {"lossless": True}, 93_200),
    "labels": (lambda: photograph(256, 256, 1) // 32, {}, 8_300),
}


@pytest.mark.parametrize("name", SIZES)
def test_no_gain_in_size_is_lost(name, tmp_path):
    """The ceilings are about 2% above what the stream takes."""
    make, target, ceiling = SIZES[name]
    stpdask.compress(make(), tmp_path / "a", **target)
    assert sum(path.stat().st_size for path in tmp_path.glob("a/*/stream/c.*")) <= ceiling
