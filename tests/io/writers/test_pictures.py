"""Colour, depth and pixel size, as Pillow and libvips see them."""

import io

import imagecodecs
import numpy as np
import pytest
import pyvips
import tifffile
from PIL import Image, ImageCms

from stpdask.base.errors import InputError
from tests.io.writers.models import KnownModel, noise, smooth

pytestmark = pytest.mark.usefixtures("small_tiles")

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
DPI_300 = dict.fromkeys("YX", (25.4 / 300, "millimeter"))


def vips(path):
    return pyvips.Image.new_from_file(str(path), fail_on="warning", revalidate=True).numpy()


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_lossless_pictures(write, samples, dtype, suffix):
    array = noise((150, 45, samples), dtype)
    facts = {"colour": "gray" if samples < 3 else "rgb", "alpha": None if samples % 2 else "straight"}
    path = write(KnownModel(array, "YXS", **facts), f"out{suffix}")
    np.testing.assert_array_equal(vips(path), array.squeeze(), strict=True)
    np.testing.assert_array_equal(imagecodecs.imread(path).squeeze(), array.squeeze())
    if dtype == "uint8":
        assert Image.open(path).mode == ["L", "LA", "RGB", "RGBA"][samples - 1]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_few_bits_look_right(write, bits, suffix):
    array = noise((70, 45)) >> (8 - bits)
    model = KnownModel(array.astype(bool), "YX") if bits == 1 else KnownModel(array, "YX", bits=bits)
    shown = Image.open(write(model, f"out{suffix}")).convert("L")
    np.testing.assert_array_equal(shown, array * (255 // (2**bits - 1)))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".ome.tif"])
def test_profile_and_resolution_are_kept(write, suffix):
    model = KnownModel(noise((3, 70, 45)), "SYX", colour="rgb", icc=SRGB, spacing=DPI_300)
    image = Image.open(write(model, f"out{suffix}", downsample=2))
    assert (image.mode, image.size, image.info["icc_profile"]) == ("RGB", (23, 35), SRGB)
    assert [float(value) for value in image.info["dpi"]] == pytest.approx([150, 150], abs=0.02)


@pytest.mark.parametrize(("mode", "colour"), [("L", "gray"), ("RGB", "rgb"), ("CMYK", "cmyk")])
@pytest.mark.parametrize("height", [1, 64, 203])
def test_joined_jpeg_bands_equal_one_encoding(write, mode, colour, height):
    array = (255 * smooth((height, 45, len(mode)))).astype("uint8")
    whole = io.BytesIO()
    Image.frombytes(mode, (45, height), array.tobytes()).save(whole, "JPEG", quality=95, subsampling=0)
    path = write(KnownModel(array, "YXS", colour=colour), "out.JPEG")
    np.testing.assert_array_equal(Image.open(path), Image.open(whole))
    assert np.abs(vips(path).reshape(array.shape) - array.astype(int)).max() <= 6


def test_tiff_names_cmyk_and_premultiplied_alpha(write):
    array = noise((20, 20, 4))
    assert Image.open(write(KnownModel(array, "YXS", colour="cmyk"), "a.tif")).mode == "CMYK"
    with tifffile.TiffFile(
        write(KnownModel(array, "YXS", colour="rgb", alpha="premultiplied"), "b.tif")
    ) as file:
        assert file.pages[0].extrasamples == (1,)


@pytest.mark.parametrize("axes", ["YXS", "SYX"])
def test_lab_chroma_is_stored_signed(write, axes):
    array = np.broadcast_to(np.array([255, 128 - 20, 128 + 30], "uint8"), (20, 20, 3))
    path = write(KnownModel(np.einsum(f"YXS->{axes}", array), axes, colour="lab"), "a.tif")
    stored = np.einsum(f"{axes}->YXS", tifffile.imread(path))
    assert stored[3, 4].view("int8").tolist() == [-1, -20, 30]
    if axes == "YXS":
        assert Image.open(path).getpixel((3, 4)) == (255, 128 - 20, 128 + 30)


def test_nodata_is_transparent_in_a_gray_png(write):
    assert Image.open(write(KnownModel(noise((9, 9)), "YX", nodata=7), "a.png")).info["transparency"] == 7


@pytest.mark.parametrize(
    ("shape", "axes", "dtype", "facts", "name", "message"),
    [
        ((9, 9), "YX", "uint16", {}, "a.jpg", "JPEG cannot hold uint16 pixels; use .tif, .*npy or .png$"),
        ((9, 9, 200), "YXS", "uint8", {}, "a.png", "PNG cannot hold 200 slices.*or .npy, or take fewer"),
        ((3, 9, 9), "TYX", "uint8", {}, "a.png", "3 slices along T"),
        ((9, 9), "YX", "float32", {}, "a.png", "float32 pixels"),
        ((9, 9, 4), "YXS", "uint8", {"colour": "cmyk"}, "a.png", "CMYK colour; use .* or .jpg"),
        ((4, 9, 9), "SYX", "uint8", {"colour": "gray"}, "a.png", "none is alpha"),
        ((9, 9, 4), "YXS", "uint8", {"colour": "rgb", "alpha": "straight"}, "a.jpg", "cannot hold alpha"),
        ((1, 66000), "YX", "uint8", {}, "a.jpg", "more than 65500 pixels"),
        ((9, 9), "YX", "int64", {}, "a.ome.tif", "OME-TIFF cannot hold int64"),
        ((2, 9, 9, 3), "CYXS", "uint8", {}, "a.ome.zarr", "the axes CYXS; use .tif, .ome.tif, .zarr, .nc or"),
        ((9, 9), "YX", "uint8", {}, "a.bmp", "names no output format"),
    ],
)
def test_an_unsuitable_format_is_refused_before_any_work(
    write, tmp_path, shape, axes, dtype, facts, name, message
):
    model = KnownModel(noise(shape, dtype), axes, **facts)
    with pytest.raises(InputError, match=message):
        write(model, name)
    assert not model.calls and not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
def test_pixels_that_are_not_square(write, suffix):
    spacing = {"X": (25.4 / 300, "millimeter"), "Y": (25.4 / 100, "millimeter")}
    with Image.open(write(KnownModel(noise((20, 30)), "YX", spacing=spacing), f"out{suffix}")) as image:
        assert [float(value) for value in image.info["dpi"]] == pytest.approx([300, 100], abs=0.5)
