from xml.etree import ElementTree

import ngff_zarr
import numpy as np
import pytest
import pyvips
import tifffile

from tests.io.writers.models import KnownModel, box_means, noise

pytestmark = pytest.mark.usefixtures("small_tiles")

SPACING = {
    "Y": (0.5, "micrometer"),
    "X": (0.25, "micrometer"),
    "Z": (2.0, "micrometer"),
    "T": (3.0, "second"),
}
SIDES = {"Y": 131, "X": 77, "T": 2, "C": 3, "Z": 4, "S": 3, "I": 5, "Q": 1}


def expected_levels(model, array, axes):
    """Each level as box means of the one before, with the array's axes in the order given."""
    layout = model.layout
    tensors = [layout.to_tensor(array)]
    while max(tensors[-1].shape[:2]) > 40:
        means = box_means(tensors[-1], 2, np.isfinite(tensors[-1]))
        tensors.append((means if array.dtype.kind == "f" else np.rint(means)).astype(array.dtype))
    order = [layout.axes.index(axis) for axis in axes]
    return [layout.from_tensor(tensor).transpose(order).squeeze() for tensor in tensors]


def model_of(axes, dtype="uint8", **facts):
    array = noise([SIDES[axis] for axis in axes], dtype)
    if dtype == "float32":
        array[array > 0.5] = np.nan
    return KnownModel(array, axes, chunks=(32, 32, 5), **facts), array


@pytest.mark.parametrize(
    ("axes", "dtype", "order", "named"),
    [
        ("YX", "float32", "YX", "yx"),
        ("YXS", "uint8", "SYX", "cyx"),
        ("TZCYX", "uint16", "TCZYX", "tczyx"),
        ("QIYXS", "int16", "QSIYX", "czyx"),
    ],
)
def test_ome_zarr_is_valid_and_each_level_is_the_mean_of_the_last(write, axes, dtype, order, named):
    model, array = model_of(axes, dtype, spacing={a: step for a, step in SPACING.items() if a in axes})
    images = ngff_zarr.from_ngff_zarr(str(write(model, "out.OME.zarr")), validate=True).images
    for number, (image, level) in enumerate(zip(images, expected_levels(model, array, order), strict=True)):
        assert "".join(image.dims) == named
        assert (image.scale["x"], image.axes_units["x"]) == (0.25 * 2**number, "micrometer")
        assert image.translation["y"] == 0.25 * (2**number - 1)
        np.testing.assert_allclose(np.asarray(image.data), level, rtol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("axes", "facts", "order", "named"),
    [
        ("YX", {}, "YX", "YX"),
        ("YXS", {"colour": "rgb"}, "YXS", "YXS"),
        ("SYX", {"colour": "rgb"}, "SYX", "SYX"),
        ("YXS", {"colour": "gray"}, "SYX", "CYX"),
        ("TZCYX", {}, "TZCYX", "TZCYX"),
        ("QIYXS", {"colour": "rgb"}, "QIYXS", "ZYXS"),
    ],
)
def test_ome_tiff_levels(write, axes, facts, order, named):
    model, array = model_of(axes, **facts)
    with tifffile.TiffFile(write(model, "out.ome.tif")) as file:
        (series,) = file.series
        assert (series.kind, series.axes) == ("ome", named)
        for found, level in zip(series.levels, expected_levels(model, array, order), strict=True):
            np.testing.assert_array_equal(found.asarray(), level, strict=True)


def test_libvips_reads_a_level_of_a_page(write):
    model, array = model_of("ZYX")
    image = pyvips.Image.tiffload(str(write(model, "out.ome.tif")), page=2, subifd=1, fail_on="warning")
    np.testing.assert_array_equal(image.numpy(), expected_levels(model, array, "ZYX")[2][2])


def test_channel_names_stay_text_and_sizes_are_kept(write):
    names = ('<b a="1">&', "DAPI {0} µ", "a\x00b")
    model, _ = model_of("TCZYX", "uint16", channel_names=names, spacing=SPACING, bits=12)
    with tifffile.TiffFile(write(model, "out.ome.tif")) as file:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
    assert [channel.get("Name") for channel in pixels.findall("{*}Channel")] == [*names[:2], r"a\x00b"]
    wanted = {
        "PhysicalSizeX": "0.25",
        "PhysicalSizeZUnit": "µm",
        "TimeIncrement": "3.0",
        "SignificantBits": "12",
    }
    assert wanted.items() <= pixels.attrib.items()
    omero = ngff_zarr.from_ngff_zarr(str(write(model, "out.ome.zarr")), validate=True).metadata.omero
    assert tuple(channel.label for channel in omero.channels) == names
