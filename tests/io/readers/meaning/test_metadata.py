import json
import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

from stpdask.base.meaning.coordinates import MAX_INFLATED, Coordinate
from stpdask.base.meaning.fields import ORIGIN, from_json, to_json
from stpdask.base.meaning.view_metadata import describe_view
from stpdask.base.raster import Layout, Window
from stpdask.io.readers.arrays.memory import InMemory
from stpdask.io.readers.meaning.description import describe
from tests.meaning import field_of, stating

NUMBERS = arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(arrays.arrays(NUMBERS, arrays.array_shapes(min_dims=0, max_dims=2)))
def test_any_coordinate_survives_json(values):
    metadata = stating(coordinates={"c": Coordinate.of("YX"[: values.ndim], values)})
    back = from_json(json.loads(json.dumps(to_json(metadata), allow_nan=False)))
    assert back == metadata and back.axes.coordinates["c"].values().dtype.name == values.dtype.name
    np.testing.assert_array_equal(back.axes.coordinates["c"].values(), values)


def test_long_coordinates_and_descriptions_are_small():
    hours = Coordinate.of("T", 1051896 + 6 * np.arange(200_000))
    tenths = Coordinate.of("X", np.linspace(0, 359.9, 3600))
    xml = "".join(f'<Plane TheZ="{z}" TheC="0" ExposureTime="0.05"/>' for z in range(5000))
    metadata = stating(coordinates={"time": hours, "lon": tenths}).describing({"OME-XML": xml})
    assert len(pickle.dumps(metadata)) < len(xml) / 10 and metadata.described() == {"OME-XML": xml}
    assert hours.steps == (1051896, 6) and tenths.steps


def test_a_description_past_the_bound_is_named():
    stored = InMemory(np.zeros((2, 2)))
    describe(stored, {"huge": np.random.default_rng(0).bytes(1_200_000).hex(), "small": "kept"})
    assert stored.metadata.described() == {"small": "kept"} and "(huge)" in stored.notes[0]


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ([], "dictionary"),
        ({"bits": 0}, "bits"),
        ({"colour": "plaid"}, "colour"),
        ({"spacing": {"X": 3}}, "spacing.X"),
        ({"scale": "inf"}, "scale"),
        ({"channel_colours": ["red"]}, "channel_colours"),
        ({"affine": {"X": [1, 0]}}, "affine"),
        ({"geo": {"GDAL_METADATA": [{"scale": 2}]}}, "geo"),
        ({"description": zlib.compress(b'{"attributes": 3}')}, "description"),
        ({"description": "AAAA"}, "damaged"),
        ({"description": zlib.compress(bytes(MAX_INFLATED + 1), 1)}, "larger"),
        (
            {"coordinates": {"t": {"axes": "T", "shape": [10**9], "dtype": "f8", "steps": [0, 1]}}},
            "more than",
        ),
        ({"coordinates": {"t": {"axes": "T", "shape": [2], "dtype": "O", "steps": [0, 1]}}}, "dtype"),
    ],
)
def test_invalid_metadata_are_refused(fields, word):
    with pytest.raises(ValueError, match=word):
        from_json(fields)


def test_a_view_keeps_each_voxel_in_its_place():
    moves = {"X": (0.5, 0.1, 0.0), "Y": (0.0, -0.5, 0.2), "Z": (0.0, 0.3, 2.0), ORIGIN: (10.0, 20.0, 30.0)}
    layout, window = (
        Layout((6, 40, 40), "ZYX", np.dtype("u1")),
        Window(slice(8, 24), slice(4, 20), slice(2, 5)),
    )

    def place(affine, **index):
        return affine[ORIGIN] + sum(step * np.array(affine[axis]) for axis, step in index.items())

    moved = describe_view(layout, stating(affine=moves, crs="RAS"), window, 4)[1]
    moved = field_of(moved, "affine")
    np.testing.assert_allclose(place(moved, X=1, Y=2, Z=1), place(moves, X=9.5, Y=17.5, Z=3))


def test_a_cell_across_the_date_line_stays_there():
    lon = Coordinate.of("X", [177.0, 178, 179, -180, -179, -178], {"units": "degrees_east"})
    layout = Layout((2, 6), "YX", np.dtype("u1"))
    moved = describe_view(layout, stating(coordinates={"lon": lon}), Window.whole((2, 6, 1)), 2)[1]
    assert moved.axes.coordinates["lon"].values().tolist() == [177.5, 179.5, -178.5]
