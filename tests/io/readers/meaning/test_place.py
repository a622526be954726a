"""An outside reader finds a pixel at the same position in a source and in its outputs."""

import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import rasterio.warp
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

import stpdask
from stpdask.plugins.napari import read_layers
from tests.io.readers.helpers import noise

pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")
VIEWS = [(0, 0, 1), (8, 12, 1), (8, 12, 4)]
"""Top, left and downsampling."""


@pytest.fixture
def through(tmp_path):
    def run(source, name, top=0, left=0, size=1, **options):
        store = stpdask.compress(source, tmp_path / "s.stp.zarr", overwrite=True)
        view = {"region": f"{top}:,{left}:", "downsample": size}
        stpdask.reconstruct(store, tmp_path / name, overwrite=True, **view, **options)
        return tmp_path / name

    return run


def in_source(index, start, size):
    return start + (index + 0.5) * size - 0.5


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150, "CRVAL2": 40, "CRPIX1": 20.3, "CRPIX2": 11}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "A_1_1": 2e-3, "B_0_2": -1e-3}


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.01, "CDELT2": 0.02},
        {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 30},
        {"CDELT1": -0.01, "CDELT2": 0.02, "PC1_2": 0.3, "PC2_1": -0.2, "PC2_2": 0.9},
        {"CD1_1": -0.01, "CD1_2": 0.003, "CD2_1": 0.002, "CD2_2": 0.01},
        {"CD1_1": -0.01, "CD2_2": 0.01, "CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", **SIP},
    ],
)
@pytest.mark.parametrize(("top", "left", "size"), VIEWS)
def test_fits(cards, top, left, size, through, tmp_path):
    fits.writeto(tmp_path / "a.fits", noise((40, 60), "float32"), header := fits.Header(SKY | cards))
    out = stpdask.read(through(tmp_path / "a.fits", "a.tif", top, left, size))
    moved = fits.Header.fromstring(out.metadata["description"]["FITS header"], sep="\n")
    assert (moved["NAXIS2"], moved["NAXIS1"]) == out.shape
    expected = WCS(header).all_pix2world(in_source(5, left, size), in_source(3, top, size), 0)
    np.testing.assert_allclose(WCS(moved).all_pix2world(5, 3, 0), expected, rtol=1e-12)


def test_a_cube_keeps_its_frequencies_and_a_folder_each_header(through, tmp_path):
    spectrum = {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 1e6, "CRPIX3": 1}
    fits.writeto(tmp_path / "a.fits", noise((6, 20, 20), "float32"), fits.Header(SKY | spectrum))
    text = stpdask.read(through(tmp_path / "a.fits", "a.nc", slices="2:5")).metadata["description"][
        "FITS header"
    ]
    assert WCS(fits.Header.fromstring(text, sep="\n")).all_pix2world(0, 0, 0, 0)[2] == 1.002e9
    (tmp_path / "night").mkdir()
    for number in range(3):
        header = fits.Header(SKY | {"EXPTIME": 10 * number, "CRPIX1": number})
        fits.writeto(tmp_path / "night" / f"{number}.fits", noise((20, 20), "float32"), header)
    parts = stpdask.read(through(tmp_path / "night", "b.zarr", left=4)).metadata["description"]
    last = fits.Header.fromstring(parts["later files"]["2"]["FITS header"], sep="\n")
    assert (last["EXPTIME"], last["CRPIX1"], parts["file names"][2]) == (20, -2, "2.fits")


def geotiff(path, transform, **options):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(*transform)}
    with rasterio.open(path, "w", "GTiff", 60, 40, 1, dtype="uint8", **place, **options) as file:
        file.write(noise((40, 60)) % 4, 1)
    return path


@pytest.mark.parametrize("transform", [(30, 0, 500000.1, 0, -30, 4e6), (20, 5, 1e5, 4, -20, 3e6)])
@pytest.mark.parametrize(("top", "left", "size"), VIEWS)
def test_a_geotiff(transform, top, left, size, through, tmp_path):
    with rasterio.open(source := geotiff(tmp_path / "a.tif", transform)) as file:
        expected = file.xy(in_source(3, top, size), in_source(5, left, size))
    with rasterio.open(through(source, "b.tif", top, left, size)) as file:
        assert file.xy(3, 5) == pytest.approx(expected, abs=1e-6) and file.crs == "EPSG:32633"
        assert size > 1 or top or file.transform[:6] == transform
    if not transform[1]:
        with xr.open_dataset(through(source, "b.nc", top, left, size)) as dataset:
            assert (dataset.x[5], dataset.y[3]) == pytest.approx(expected, abs=1e-6)


def test_napari_and_ome_get_the_scale_of_a_map(through, tmp_path):
    out = through(geotiff(tmp_path / "a.tif", (30, 0, 600, 0, -20, 900)), "a.ome.tif")
    ((_, options, _),) = read_layers(str(tmp_path / "s.stp.zarr"))
    assert (options["scale"], options["translate"], options["units"]) == (
        [20, 30],
        [-890, 615],
        ["meter"] * 2,
    )
    assert 'PhysicalSizeX="30.0"' in tifffile.tiffcomment(out)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.tif"])
def test_a_level_has_its_own_origin(name, through, tmp_path):
    sizes = {"axes": "YX", "PhysicalSizeX": 2, "PhysicalSizeY": 2}
    tifffile.imwrite(tmp_path / "source.ome.tif", np.zeros((600, 600), "uint8"), metadata=sizes)
    level = stpdask.read(through(tmp_path / "source.ome.tif", name, pyramid=True), level=1).metadata
    assert (level["spacing"]["X"][0], level["origin"]) == (4, {"Y": 1, "X": 1})


def test_uneven_planes_of_an_ome_tiff(through, tmp_path):
    planes = {"PositionZ": [10, 12, 17], "PositionZUnit": ["µm"] * 3}
    facts = {"axes": "ZYX", "PhysicalSizeZ": 2, "Plane": planes}
    tifffile.imwrite(
        source := tmp_path / "a.ome.tif", noise((3, 8, 8)), photometric="minisblack", metadata=facts
    )
    assert xr.load_dataset(through(source, "a.nc")).z.values.tolist() == [10, 12, 17]
    assert 'PositionZ="17.0"' in tifffile.tiffcomment(through(source, "b.ome.tif", slices="1:"))


@pytest.mark.parametrize("slices", ["1:4", "3:8"])
@pytest.mark.parametrize(("top", "left", "size"), VIEWS)
def test_nifti(slices, top, left, size, through, tmp_path):
    matrix = np.array([[0, -2, 0.1, 10], [1.5, 0, 0.2, -20], [0, 0.3, 3, 5], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(noise((30, 20, 5, 2), "int16"), matrix), tmp_path / "a.nii")
    metadata = stpdask.read(through(tmp_path / "a.nii", "a.zarr", top, left, size, slices=slices)).metadata
    affine = {axis: np.array(move) for axis, move in metadata["affine"].items()}
    third = metadata["affine_offsets"]["I"][2] if slices == "3:8" else 2 * affine["Z"]
    voxel = (in_source(1, left, size), in_source(2, top, size), (int(slices[0]) + 2) % 5)
    expected = nibabel.affines.apply_affine(nibabel.load(tmp_path / "a.nii").affine, voxel)
    np.testing.assert_allclose(affine["origin"] + affine["X"] + 2 * affine["Y"] + third, expected, atol=1e-6)


@pytest.mark.parametrize(("unit", "step"), [("m", 3000), ("km", 3)])
def test_a_crs_given_by_cf_parameters(unit, step, through, tmp_path):
    mapping = {"grid_mapping_name": "polar_stereographic", "straight_vertical_longitude_from_pole": -45}
    mapping |= {"latitude_of_projection_origin": 90, "standard_parallel": 70, "earth_radius": 6371000}
    axes = {
        axis: (
            axis,
            (100 + np.arange(20.0)) * step,
            {"standard_name": f"projection_{axis}_coordinate", "units": unit},
        )
        for axis in "yx"
    }
    field = (("y", "x"), noise((20, 20), "float32"), {"grid_mapping": "crs"})
    xr.Dataset({"t": field, "crs": ((), 0, mapping)}, axes).to_netcdf(tmp_path / "a.nc")
    with rasterio.open(through(tmp_path / "a.nc", "a.tif", 4, 6)) as file:
        found = rasterio.warp.transform(file.crs, "+proj=longlat +R=6371000", *zip(file.xy(0, 0)))
    proj = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +R=6371000"
    np.testing.assert_allclose(
        found, rasterio.warp.transform(proj, "+proj=longlat +R=6371000", [318e3], [312e3])
    )
    with netCDF4.Dataset(through(tmp_path / "a.nc", "b.nc")) as file:
        assert set(file.variables) == {"t", "crs", "x", "y"} and file["x"].units == unit


@pytest.mark.parametrize("options", [{"photometric": "palette"}, {}])
def test_a_palette_of_classes(options, through, tmp_path):
    table = {0: (0, 0, 200, 255), 1: (0, 99, 0, 255), 2: (170, 110, 40, 255), 3: (0, 99, 0, 255)}
    with rasterio.open(source := geotiff(tmp_path / "a.tif", (1, 0, 5, 0, -1, 5), **options), "r+") as file:
        file.write_colormap(1, table)
        codes = file.read(1)
    with rasterio.open(through(source, "b.tif")) as file:
        assert {code: file.colormap(1)[code] for code in table} == table
        np.testing.assert_array_equal(file.read(1), codes)
    with Image.open(through(source, "b.png")) as picture:
        np.testing.assert_array_equal(picture, codes)
        np.testing.assert_array_equal(picture.convert("RGBA"), np.array([*table.values()])[codes])
    with Image.open(through(source, "b.jpg")) as picture:
        np.testing.assert_allclose(picture, np.array([*table.values()])[codes, :3], atol=25)
    lossy = stpdask.compress(source, tmp_path / "lossy", psnr=10)
    np.testing.assert_array_equal(lossy.reconstruct(), codes)
    if options:  # as an earlier release stored it
        coloured = stpdask.compress(source, tmp_path / "coloured", axes="YXS")
        assert stpdask.evaluate(source, coloured).max_abs_error == 0 and coloured.shape == (40, 60, 3)
