import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stpdask.base.errors import InputError
from stpdask.base.raster import Window
from stpdask.base.settings import ViewSettings, parse
from stpdask.store import view as view_module
from tests.io.writers.models import KnownModel, box_means, noise
from tests.meaning import field_of


def view(model, **options):
    return view_module.view(model, *parse(options, ViewSettings))


def pixels(raster):
    return raster.layout.from_tensor(raster.read(Window.whole(raster.layout.tensor_shape)))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(view_module, "PIECE_SAMPLES", 1)


@settings(max_examples=150)
@given(st.data())
def test_downsampling_equals_box_means_of_the_valid_pixels(data):
    shape = data.draw(st.tuples(st.integers(1, 60), st.integers(1, 60), st.sampled_from([1, 3, 20])))
    block = data.draw(st.sampled_from([(1, 1), (4, 4), (4, 6), (8, 3)]))
    size = data.draw(st.sampled_from([1, 2, 3, 4, 6, 8, 12, 25, 1000]))
    array = noise(shape, data.draw(st.sampled_from(["float64", "complex128"])))
    if data.draw(st.booleans()):
        array[noise(shape, "float64", 1) > 1] = array[5:22, 3:30] = np.nan
    top, left = (data.draw(st.sampled_from([0, side // 8 * 4, side // 3])) for side in shape[:2])
    bottom, right = data.draw(st.integers(top + 1, shape[0])), data.draw(st.integers(left + 1, shape[1]))
    model = KnownModel(
        array, "YXS", block, (2 * block[0], 3 * block[1], data.draw(st.sampled_from([1, None])))
    )
    raster = view(model, region=f"{top}:{bottom},{left}:{right}", downsample=size)
    part = array[top:bottom, left:right]
    expected = box_means(part, size, np.isfinite(part))
    np.testing.assert_allclose(pixels(raster), expected, atol=1e-10)
    rows, columns, slices = expected.shape
    corner = Window(slice(rows // 2, rows), slice(columns // 2, columns), slice(slices // 2, slices))
    np.testing.assert_allclose(raster.read(corner), expected[corner], atol=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("size", [3, 4, 50])
def test_means_of_the_largest_floats_do_not_overflow(dtype, size):
    array = noise((100, 70, 3), dtype)
    array[41:] = np.finfo(float).min  # a common fill, which comes only after ordinary pieces
    shrunk = pixels(view(KnownModel(array, "YXS", block=(1, 1)), downsample=size))
    expected = box_means(array / 4096, size, np.isfinite(array))
    np.testing.assert_allclose(shrunk / 4096, expected, rtol=1e-10)


def test_downsampling_decodes_at_the_coarsest_step_and_in_pieces():
    model = KnownModel(noise((130, 128)), "YX", block=(8, 8))
    pixels(view(model, region=":,4:", downsample=1000))
    assert {step for window, step, _ in model.calls if window.rows.stop <= 128} == {(8, 4)}
    assert max(max(window.shape) for window, _, _ in model.calls) == 32
    assert model.decoded_samples() == 130 * 124


def test_only_ragged_or_shifted_cells_ask_for_more_than_the_coarsest_terms():
    model = KnownModel(noise((75, 64)), "YX", block=(16, 16))
    pixels(view(model, downsample=32))
    assert {(window.rows.start, shrink) for window, _, shrink in model.calls} == {(0, 32), (32, 32), (64, 8)}
    model.calls.clear()
    pixels(view(model, region="5:37,:", downsample=32))
    assert {shrink for _, _, shrink in model.calls} == {8}


def test_a_mean_that_equals_nodata_is_no_new_hole():
    array = np.array([[4, 6, 5, 5], [6, 4, 5, 5]], "uint8")
    assert pixels(view(KnownModel(array, "YX", nodata=5), downsample=2)).tolist() == [[6, 5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "0:21,:"}, "rows 0:21 reach outside known.stp.zarr, which has rows 0:20"),
        ({"region": ":,30:"}, "columns 30: reach outside"),
        ({"region": "5:5,:"}, "rows 5:5 are empty"),
        ({"region": ":,9:2"}, "columns 9:2 are empty"),
        ({"slices": 3}, "which has slices 0:3"),
        ({"slices": ":0"}, "are empty"),
        ({"downsample": 10**30}, "downsample. must be less"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        view(KnownModel(noise((20, 30, 3)), "YXS"), **options)


@pytest.mark.parametrize(
    ("axes", "slices", "expected_axes", "expected"),
    [
        ("TCYX", "3:9", "TCYX", lambda a: a[1:3]),
        ("TCYX", "4:6", "TCYX", lambda a: a[1:2, 1:3]),
        ("TCYX", "2:4", "IYX", lambda a: a.reshape(12, 8, 9)[2:4]),
        ("TZYXS", "4:8", "IYXS", lambda a: a.reshape(12, 8, 9, 2)[2:4]),
        ("TZYXS", "1:3", "IYX", lambda a: np.stack([a[0, 0, ..., 1], a[0, 1, ..., 0]])),
    ],
)
def test_slices_keep_the_axes_where_they_can(axes, slices, expected_axes, expected):
    array = noise((4, 3, 8, 9, 2)[: len(axes)])
    raster = view(KnownModel(array, axes), slices=slices)
    assert raster.layout.axes == expected_axes
    np.testing.assert_array_equal(pixels(raster), expected(array), strict=True)


@pytest.mark.parametrize(
    ("slices", "expected"),
    [
        (":", ("rgb", "straight", b"icc", tuple("rgba"))),
        (":3", ("rgb", None, b"icc", tuple("rgb"))),
        ("1:", ("gray", None, None, tuple("gba"))),
        ("0", ("gray", None, None, ("r",))),
    ],
)
def test_colour_is_dropped_when_slices_break_it(slices, expected):
    facts = {"colour": "rgb", "alpha": "straight", "icc": b"icc", "channel_names": tuple("rgba")}
    kept = view(KnownModel(noise((8, 8, 4)), "YXS", **facts), slices=slices).metadata
    assert (kept.colour.model, kept.colour.alpha, kept.colour.icc, kept.bands.names) == expected


def test_pixel_size_follows_downsampling():
    model = KnownModel(noise((2, 8, 8)), "ZYX", spacing=dict.fromkeys("ZYX", (0.5, "micrometer")))
    spacing = field_of(view(model, downsample=4).metadata, "spacing")
    assert {axis: step for axis, (step, _) in spacing.items()} == {"Z": 0.5, "Y": 2, "X": 2}
