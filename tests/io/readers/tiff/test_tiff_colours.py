"""A TIFF's pixels are those that a viewer shows."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from stpdask.base.raster import Window
from tests.io.readers.helpers import SHOWN, assert_reads, noise, opened, pixels, refusal, smooth
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(path, orientation):
    data = noise((45, 70, 3))
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(path, data, tile=(16, 32), compression="zlib", extratags=tags, resolution=(1, 2))
    assert_reads(opened(path), SHOWN[orientation](data))
    assert field_of(opened(path).metadata, "spacing")["X"][0] == (1 if orientation < 5 else 0.5)
    with Image.open(path) as image:
        np.testing.assert_array_equal(SHOWN[orientation](data), image)


@pytest.mark.parametrize(("dtype", "bits"), [("bool", 1), ("uint8", 4), ("uint8", 8), ("uint16", 16)])
def test_white_as_zero_is_inverted(path, dtype, bits):
    data = noise((20, 30), dtype, 2**bits - 1)
    tifffile.imwrite(path, data, photometric="miniswhite", bitspersample=bits)
    assert_reads(opened(path), (2**bits - 1 - data.astype(int)).astype(dtype))


def test_inversion_spares_alpha_and_moves_nodata(path):
    data = noise((2, 20, 30))
    options = {"extrasamples": [2], "planarconfig": "separate", "extratags": [(42113, "s", 0, "5")]}
    tifffile.imwrite(path, data, photometric="miniswhite", **options)
    assert_reads(opened(path), np.stack([255 - data[0], data[1]]))
    assert (opened(path).metadata.colour.alpha, opened(path).metadata.holes.nodata) == ("straight", 250)


def test_each_page_has_its_own_palette(path):
    data, tables = noise((9, 20, 30)), noise((9, 3, 256))
    with tifffile.TiffWriter(path) as tiff:
        for frame, table in zip(data, tables, strict=True):
            tiff.write(frame, colormap=table.astype("uint16") * 257, metadata=None, tile=(16, 16))
    assert opened(path).layout.axes == "IYXS"
    assert_reads(opened(path), np.stack([table.T[frame] for frame, table in zip(data, tables, strict=True)]))


def test_a_palettes_nodata_becomes_alpha(path):
    data, table = noise((20, 30), top=3), noise((3, 256))
    tifffile.imwrite(path, data, colormap=table.astype("uint16") << 8, extratags=[(42113, "s", 0, "2")])
    assert_reads(opened(path), np.dstack([table.T[data], (data != 2) * np.uint8(255)]))
    assert opened(path).metadata.holes.nodata is None


def test_an_imagej_display_table_is_not_applied(path):
    tifffile.imwrite(path, noise((20, 30)), imagej=True, colormap=noise((3, 256), "uint16"))
    assert_reads(opened(path), noise((20, 30)))


@pytest.mark.parametrize("compression", ["jpeg", None])
def test_ycbcr_is_converted_once(path, compression):
    data = smooth(48, 64)
    stored = data if compression else np.asarray(Image.fromarray(data).convert("YCbCr"))
    tifffile.imwrite(path, stored, photometric="rgb" if compression else "ycbcr", compression=compression)
    with tifffile.TiffFile(path) as tiff:
        assert tiff.pages[0].photometric == 6
    assert np.abs(pixels(opened(path)).astype(int) - data).mean() < 2


def test_lab_is_continuous_about_neutral(path):
    signed = np.broadcast_to(np.arange(-3, 4, dtype="int8")[:, None, None], (7, 5, 3))
    tifffile.imwrite(path, signed.view("uint8"), photometric="cielab")
    assert opened(path).metadata.colour.model == "lab"
    assert pixels(opened(path))[:, 0, 1].tolist() == list(range(125, 132))


@pytest.mark.parametrize(
    ("dtype", "text", "expected"),
    [
        ("int16", "-32768", -32768),
        ("uint8", "-9999", None),
        ("uint16", "0.0", 0),
        ("uint64", str(2**64 - 1), 2**64 - 1),
        ("float32", "-3.4e38", float(np.float32(-3.4e38))),
        ("float32", "-3.402823e+38", float(np.finfo("float32").min)),
        ("float32", "-3.40282347e+38", float(np.finfo("float32").min)),
        ("float32", "-1.797e308", None),
    ],
)
def test_nodata_is_as_a_pixel_holds_it(path, dtype, text, expected):
    tifffile.imwrite(path, np.ones((4, 5), dtype), extratags=[(42113, "s", 0, text)])
    assert opened(path).metadata.holes.nodata == expected
    assert "--nodata" in opened(path).notes[0]
    assert opened(path, nodata="none").metadata.holes.nodata is None
    assert opened(path, nodata=3).metadata.holes.nodata == 3
    assert "cannot hold it" in refusal(path, nodata=1e300)


def write_geotiff(path, data, point=False, mask=None, **options):
    profile = {"count": len(data), "height": data.shape[1], "width": data.shape[2], "dtype": data.dtype}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5000, 0, -20, 9000)}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", driver="GTiff", **profile, **place, **options) as file,
    ):
        file.update_tags(AREA_OR_POINT="Point" if point else "Area")
        file.write(data)
        if mask is not None:
            file.write_mask(mask)
        file.build_overviews([2])


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("level", [0, 1])
def test_a_mask_page_is_no_band(path, interleave, level):
    write_geotiff(path, noise((3, 70, 90)), mask=noise((70, 90), bool), interleave=interleave, compress="lzw")
    with rasterio.open(path, **({"overview_level": 0} if level else {})) as file:
        expected, valid = file.read(), file.read_masks(1) > 0
    source = opened(path, level=level)
    assert source.metadata.colour.alpha is None and not any("--series" in note for note in source.notes)
    assert_reads(source, expected if interleave == "band" else np.moveaxis(expected, 0, -1))
    assert (source.mask(Window(slice(3, 30), slice(5, 40), slice(1, 3))) == ~valid[3:30, 5:40, None]).all()


@pytest.mark.parametrize("point", [False, True])
def test_an_overview_has_its_own_georeferencing(path, point):
    write_geotiff(path, noise((1, 64, 96)), point)
    geo = field_of(opened(path, level=1).metadata, "geo")
    (across, down, _), (column, row, _, x, y, _) = geo["ModelPixelScaleTag"], geo["ModelTiepointTag"]
    corner = (x - (column + point / 2) * across, y + (row + point / 2) * down)
    assert (across, down, *corner) == (20, 40, 5000, 9000)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize(
    "case", ["jpeg", "12 bits", "lerc nan", "lerc nans", "lerc bands", "lerc alpha", "lerc opaque"]
)
def test_what_gdal_writes_is_read_as_gdal_reads_it(path, interleave, case):
    data, options = np.moveaxis(smooth(37, 53, 4), 2, 0).copy(), {"compress": case.split()[0]}
    if case == "jpeg":
        data = data[:3]
    elif case == "12 bits":
        data, options = data.astype("uint16") * 16, {"nbits": 12, "endianness": "big"}
    elif "nan" in case:
        data = data[:3].astype("float32")
        data[slice(None) if case == "lerc nan" else 1, 5:9] = np.nan
    elif case != "lerc bands":
        data[3] = noise((37, 53), bool) * 255 if case == "lerc alpha" else 255
        options |= {"photometric": "rgb", "alpha": "yes"}
    write_geotiff(path, data, interleave=interleave, **options)
    with rasterio.open(path) as file:
        assert_reads(
            opened(path), file.read() if interleave == "band" else np.moveaxis(file.read(), 0, -1), 3
        )


def test_a_mask_is_ignored_only_if_it_hides_nothing(tmp_path):
    data, mask = noise((3, 70, 90)), np.ones((70, 90), bool)
    write_geotiff(tmp_path / "1.tif", data, mask=mask, interleave="band")
    assert_reads(opened(tmp_path / "1.tif"), data)
    mask[-1, -1] = False
    write_geotiff(tmp_path / "2.tif", data, mask=mask, interleave="band")
    assert not opened(tmp_path / "1.tif").metadata.holes.masked
    hidden = opened(tmp_path).mask(Window.whole((70, 90, 6)))
    assert np.argwhere(hidden).tolist() == [[69, 89, band] for band in (3, 4, 5)]
