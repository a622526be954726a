"""`ZarrCodec` behind Zarr's filters."""

import json
import pickle

import numpy as np
import pytest
import zarr
from zarr.codecs import TransposeCodec, numcodecs

from stpdask import InputError, StpdaskWarning, ZarrCodec

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs are not in")
FIELD = (280 + 9 * np.sin(np.arange(2400) / 50)).astype("float32")
FILTERS = {
    "delta": lambda: numcodecs.Delta(dtype="float32"),
    "scaled": lambda: numcodecs.FixedScaleOffset(offset=280, scale=100, dtype="float32", astype="int16"),
    "quantize": lambda: numcodecs.Quantize(digits=1, dtype="float32"),
    "bitround": lambda: numcodecs.BitRound(keepbits=10),
}
LAYOUTS = [
    {"shape": (2400,)},
    {"shape": (40, 60)},
    {"shape": (40, 60), "chunks": (20, 20), "shards": (40, 60)},
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_works_as_with_plain_bytes_or_the_first_write_is_refused(tmp_path, name, layout):
    def made(path, serializer):
        zarr.create_array(
            tmp_path / path, dtype="f4", filters=[FILTERS[name]()], serializer=serializer, **layout
        )
        return pickle.loads(pickle.dumps(zarr.open_array(tmp_path / path)))

    field = FIELD.reshape(layout["shape"])
    bounded, exact = made("b", ZarrCodec(max_abs_error=0.01)), made("e", ZarrCodec(lossless=True))
    for refused in (bounded, exact) if name == "bitround" else (bounded,):
        with pytest.raises(InputError, match="numcodecs"):
            refused[:] = field
        assert refused.nchunks_initialized == 0
    if name != "bitround":
        plain = made("p", "auto")
        exact[:] = plain[:] = field
        np.testing.assert_array_equal(exact[:], plain[:])


def test_a_transposition_keeps_the_bound():
    codecs = {"filters": [TransposeCodec(order=(1, 0))], "serializer": ZarrCodec(max_abs_error=0.01)}
    array = zarr.create_array({}, data=FIELD.reshape(40, 60), **codecs)
    assert 0 < np.abs(array[:].ravel() - FIELD).max() <= 0.01


def test_what_an_earlier_release_wrote_behind_bitround_comes_back(tmp_path):
    rounded = zarr.create_array({}, data=FIELD, filters=[FILTERS["bitround"]()])[:]
    # It coded the floats' bits as numbers.
    zarr.create_array(tmp_path, data=rounded.view("i4").astype("f4"), serializer=ZarrCodec(lossless=True))
    described = json.loads((tmp_path / "zarr.json").read_text())
    described["codecs"].insert(0, FILTERS["bitround"]().to_dict())
    (tmp_path / "zarr.json").write_text(json.dumps(described))
    with pytest.warns(StpdaskWarning, match="may not hold"):
        np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], rounded)
