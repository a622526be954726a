"""Stores and chunks whose checksums are right and whose contents are not: an error or pixels, and no more."""

import copy
import random
import tracemalloc

import google_crc32c
import numpy as np
import pytest

import stpdask
from stpdask import InputError
from stpdask.kernels.coding import decode_chunk
from stpdask.store.opening import open_model
from tests.store.test_malformed import GONE, ODD, Forgery
from tests.system import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
STORES = ["compress-picture", "compress-stack", "lapped-picture", "lapped-stack", "lapped-exact"]


@pytest.fixture(params=STORES)
def forgery(request, tmp_path):
    return Forgery(FIXTURES / f"{request.param}.stp.zarr", tmp_path)


@pytest.fixture(autouse=True)
def _no_large_allocation():
    for name in STORES:  # compiling takes memory of its own
        stpdask.open(FIXTURES / f"{name}.stp.zarr").reconstruct().compute()
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def damaged(data, chance):
    data = bytearray(data)
    # Headers come first, and decide the most.
    at = int(len(data) * chance.random() ** 3)
    data[at : at + 3] = chance.choice(
        [
            bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 : at + 3],
            chance.randbytes(3),
            b"\xff" * 3,
            bytes(3),
        ]
    )[: len(data) - at]
    return bytes(data)


def test_any_field_of_the_model(forgery):
    used = []
    for field, value in forgery.manifest["model"].items():
        near = [value + 1, value - 1, 2 * value] if type(value) is int else []
        near += [[*value[:-1], odd] for odd in (0, -1, 2.0, 10**9)] if isinstance(value, list) else []
        for odd in [*ODD[:14], *near]:
            manifest = copy.deepcopy(forgery.manifest)
            manifest["model"][field] = odd
            if odd is GONE:
                del manifest["model"][field]
            forgery.sign(manifest)
            used.append(forgery.use())
    assert used.count(False) > 0.8 * len(used)


@pytest.mark.parametrize("weights", [[-3000000, 0, 0, 0], [3, 2, 3, -2], [3, 2], [3, 2, 3, 2**62]])
def test_weights_that_once_reached_a_compiled_loop(weights, tmp_path):
    forgery = Forgery(FIXTURES / "compress-picture.stp.zarr", tmp_path)
    forgery.sign(forgery.manifest | {"model": forgery.manifest["model"] | {"weights": weights}})
    for command in (stpdask.open, stpdask.verify):
        with pytest.raises(InputError, match=r"model\.weights"):
            command(forgery.path)


def test_verify_reads_the_index(forgery):
    forgery.replace("stream", lambda stream: np.r_[np.full(40, 255, "uint8"), stream[40:]])
    with pytest.raises(InputError, match="malformed"):
        stpdask.verify(forgery.path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_coded_bytes(forgery):
    chance, sound, refused = random.Random(0), open_model(forgery.path).arrays.read("stream").tobytes(), 0
    for _ in range(120):
        forgery.replace("stream", lambda _: np.frombuffer(damaged(sound, chance), "uint8"))
        refused += not forgery.use()
    assert refused > 20


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_bytes_of_a_zarr_chunk():
    chance, sound, refused = (
        random.Random(0),
        (FIXTURES / "codec.zarr" / "c" / "0" / "0" / "0").read_bytes(),
        0,
    )
    for _ in range(300):
        body = damaged(sound[:-4], chance)[: chance.choice([None, None, None, chance.randrange(len(sound))])]
        try:
            data = body + google_crc32c.value(body).to_bytes(4, "little")
            assert decode_chunk(data, (3, 24, 24), np.dtype("float32"), 0, 2**24).shape == (3, 24, 24)
        except ValueError:
            refused += 1
    assert refused > 100
