"""ENVI, JPEG 2000, VRT and FITS, each against its own library."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from astropy.io import fits
from astropy.wcs import WCS

from stpdask.base.raster import Window
from tests.io.readers.helpers import assert_reads, assert_refused_when_cut, noise, opened, refusal
from tests.meaning import field_of

pytestmark = [
    pytest.mark.usefixtures("as_if_large"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5000, 0, -10, 9000)}
LOSSLESS = {"driver": "JP2OpenJPEG", "QUALITY": 100, "REVERSIBLE": "YES"}


def create(path, array, **options):
    count, height, width = array.shape
    dataset = rasterio.open(
        path, "w", width=width, height=height, count=count, dtype=array.dtype, **PLACE | options
    )
    dataset.write(array)
    return dataset


def assert_placed(source, step=10):
    centre = (5000 + step / 2, 9000 - step / 2)
    assert field_of(source.metadata, "affine") == {"X": (step, 0), "Y": (0, -step), "origin": centre}
    assert rasterio.CRS.from_wkt(source.metadata.place.crs).to_epsg() == 32633


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi(tmp_path, interleave):
    array, path, header = noise((4, 20, 30), "int16"), tmp_path / "a.img", tmp_path / "a.hdr"
    array.ravel()[:2] = 0, -0x45FF  # how an MPEG stream begins
    create(path, array, driver="ENVI", interleave=interleave, nodata=-9999).close()
    assert_reads(opened(path), array, windows=2)
    text = header.read_text().replace("byte order = 0", "byte order = 1").replace("offset = 0", "offset = 6")
    header.write_text(f"{text}wavelength units = nm\nwavelength = {{400, 500, 650, 700}}\n")
    (tmp_path / "a.img.aux.xml").unlink(missing_ok=True)
    path.write_bytes(bytes(6) + np.fromfile(path, "<i2").astype(">i2").tobytes())
    with rasterio.open(path) as dataset:
        assert_reads(source := opened(header), dataset.read())
    assert_reads(source, array, windows=0)
    assert (source.layout.axes, source.metadata.holes.nodata) == ("CYX", -9999)
    assert source.metadata.axes.coordinates["wavelength"].values().tolist() == [400, 500, 650, 700]
    assert_placed(source)
    assert_refused_when_cut(path)


def test_jpeg_2000(tmp_path):
    array = noise((1, 300, 280), "uint16")
    create(
        path := tmp_path / "a.jp2", array, blockxsize=128, blockysize=128, RESOLUTIONS=3, **LOSSLESS
    ).close()
    assert_reads(source := opened(path), array[0], windows=2)
    assert_placed(source)
    with rasterio.open(path, overview_level=0) as half:
        assert_reads(source := opened(path, level=1), half.read(1), windows=1)
    assert_placed(source, 20)
    assert_refused_when_cut(path)
    path.write_bytes(imagecodecs.jpeg2k_encode(colours := noise((20, 30, 3)), colorspace="SRGB"))
    assert_reads(source := opened(path), colours, windows=2)
    assert (source.layout.axes, source.metadata.colour.model) == ("YXS", "rgb")


def test_vrt(tmp_path):
    array, valid = noise((2, 20, 30), "int16"), noise((20, 30), bool)
    with create(part := tmp_path / "part.tif", array) as dataset:
        dataset.write_mask(valid)
        dataset.scales, dataset.descriptions = (0.5, 2), ("red edge", "infrared")
    rasterio.shutil.copy(part, path := tmp_path / "a.vrt", driver="VRT")
    assert_reads(source := opened(path), array, windows=2)
    assert_placed(source)
    np.testing.assert_array_equal(source.mask(Window.whole((20, 30, 2))), np.dstack([~valid] * 2))
    assert [band["scale"] for band in field_of(source.metadata, "geo")["GDAL_METADATA"]] == ["0.5", "2.0"]
    assert (source.metadata.bands.names, source.locations[1]) == (("red edge", "infrared"), str(part))
    part.unlink()
    assert "part.tif" in refusal(path)


def test_a_vrt_of_unlike_bands(tmp_path):
    bands = {"Byte": (noise((1, 8, 9), top=3), 0), "Float32": (noise((1, 8, 9), top=3).astype("float32"), 2)}
    text = ""
    for number, (kind, (array, nodata)) in enumerate(bands.items(), 1):
        create(tmp_path / f"{kind}.tif", array).close()
        text += (
            f'<VRTRasterBand dataType="{kind}" band="{number}"><NoDataValue>{nodata}</NoDataValue>'
            "<SimpleSource>"
            f'<SourceFilename relativeToVRT="1">{kind}.tif</SourceFilename></SimpleSource></VRTRasterBand>'
        )
    (path := tmp_path / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="9" rasterYSize="8">{text}</VRTDataset>'
    )
    assert_reads(source := opened(path), np.concatenate([array for array, _ in bands.values()]), windows=2)
    holes = np.dstack([array[0] == nodata for array, nodata in bands.values()])
    np.testing.assert_array_equal(source.mask(Window.whole((8, 9, 2))), holes)


def test_the_envi_and_jpeg_2000_samples(science_samples):
    with rasterio.open(science_samples / "corn.raw") as dataset:
        assert_reads(source := opened(science_samples / "corn.hdr"), dataset.read(), windows=2)
    assert source.metadata.axes.coordinates["wavelength"].values()[[0, -1]].tolist() == [366.551, 1048.421]
    assert not (
        field_of(source.metadata, "geo") or source.metadata.bands.names
    )  # which would only repeat them
    with rasterio.open(path := science_samples / "sentinel2_band.jp2", overview_level=2) as dataset:
        assert_reads(opened(path, level=3), dataset.read(1), windows=0)


@pytest.mark.parametrize(
    ("dtype", "kind", "name"),
    [
        ("uint16", fits.ImageHDU, "a.fits"),
        ("int8", fits.ImageHDU, "a.fits"),
        ("uint64", fits.ImageHDU, "a.fits.gz"),
        ("uint16", fits.CompImageHDU, "a.fits.fz"),
        ("float32", fits.CompImageHDU, "a.fits.fz"),
    ],
)
def test_fits(tmp_path, dtype, kind, name):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.0])], name="STARS")
    images = [kind(noise((4, 24, 30), dtype, seed=ver), name="SCI") for ver in (1, 2)]
    images[1].ver = 2
    fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(path := tmp_path / name)
    assert_reads(source := opened(path), fits.getdata(path, "SCI", 1, memmap=False), windows=2)
    assert_reads(opened(path, variable="SCI,2"), fits.getdata(path, "SCI", 2, memmap=False), windows=0)
    assert (source.layout.axes[1:], source.metadata.values.offset) == ("YX", None)
    assert "did not read STARS, SCI,2" in source.notes[0]
    if not name.endswith(".fz"):  # whose last bytes are padding
        assert_refused_when_cut(path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_stays_in_stored_numbers(tmp_path, kind):
    image = kind(array := noise((20, 30), "int16", top=-32760))
    image.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768, BUNIT="Jy/beam")
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(path := tmp_path / "a.fits")
    assert_reads(source := opened(path), array, windows=2)
    facts = source.metadata
    assert (facts.values.scale, facts.values.offset, facts.holes.nodata, facts.values.units) == (
        0.5,
        100,
        -32768,
        "Jy/beam",
    )


def test_the_fits_sample(science_samples):
    data, header = fits.getdata(path := science_samples / "radio_cube.fits", header=True, memmap=False)
    assert_reads(source := opened(path), data, windows=2)
    assert source.layout.axes == "CYX"
    speeds = WCS(header).spectral.pixel_to_world_values(np.arange(len(data)))
    np.testing.assert_allclose(source.metadata.axes.coordinates["vopt"].values(), speeds)
    assert fits.Header.fromstring(source.metadata.described()["FITS header"], "\n") == header


@pytest.mark.parametrize(("turn", "expected"), [(0, [1, 0.5, 0]), (0.1, [-2, -1, 0])])
def test_the_sky_counts_from_the_reference_pixel(tmp_path, turn, expected):
    cards = {"CTYPE1": "RA---TAN", "CRPIX1": 3, "CRVAL1": 50, "CD1_1": -0.5, "CD1_2": turn}
    fits.writeto(path := tmp_path / "a.fits", noise((2, 3)), fits.Header(cards))
    across = opened(path).metadata.axes.coordinates["ra_offset"]
    assert (across.values().tolist(), across.attributes["units"]) == (expected, "pixel" if turn else "deg")
