"""Masks, sidecar files, tags and COGs, judged by GDAL."""

import numpy as np
import openslide
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image
from rio_cogeo.cogeo import cog_validate

import stpdask
from stpdask.base.raster import Window
from stpdask.io.writers import crs
from tests.io.readers.helpers import assert_reads, noise, opened, refusal, smooth
from tests.io.writers.models import KnownModel, box_means

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5000, 0, -20, 9000)}
VALID = ~np.tri(70, 90, -11, dtype=bool)

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:.*cannot hold a mask"
)


def geotiff(path, data, valid=None, internal=True, edit=None, driver="GTiff", **options):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        rasterio.open(path, "w", driver, *data.shape[::-1], dtype=data.dtype, **PLACE, **options) as file,
    ):
        file.write(data)
        if valid is not None:
            file.write_mask(valid)
        if edit:
            edit(file)
    return path


def hidden(path, **settings):
    source = opened(path, **settings)
    return source.mask(Window.whole(source.layout.tensor_shape))


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
@pytest.mark.parametrize(
    ("bands", "interleave", "internal"), [(1, "band", True), (3, "pixel", False), (3, "band", True)]
)
def test_a_mask_is_a_mask_again(tmp_path, carry, small_tiles, name, bands, interleave, internal):
    data = noise((bands, 70, 90))
    source = geotiff(tmp_path / "a.tif", data, VALID, internal, interleave=interleave)
    assert opened(source).layout.tensor_shape == (70, 90, bands)
    with rasterio.open(out := carry(source, name)) as file:
        np.testing.assert_array_equal(file.read(), data)
        np.testing.assert_array_equal(file.dataset_mask() > 0, VALID)
    assert (hidden(out) == ~VALID[..., None]).all()


@pytest.mark.parametrize(
    ("name", "options"), [("a.tif", {"pyramid": True}), ("a.ome.tif", {}), ("a.ome.zarr", {})]
)
def test_hidden_samples_stay_out_of_smaller_pictures(tmp_path, carry, small_tiles, name, options):
    data = np.where(VALID, noise((1, 70, 90), "i2", 99) % 100, 30000).astype("i2")
    source = geotiff(tmp_path / "source.tif", data, VALID)
    means = box_means(data[0, ..., None], 2, VALID[..., None])
    for path, level in ((carry(source, name, **options), 1), (carry(source, "small.tif", downsample=2), 0)):
        found = opened(path, level=level).read(Window.whole(means.shape))
        np.testing.assert_array_equal(mask := hidden(path, level=level), np.isnan(means))
        np.testing.assert_allclose(found[~mask], means[~mask], atol=0.5)


@pytest.mark.parametrize(
    ("shape", "axes"), [((70, 45, 3), "YXS"), ((3, 70, 45), "SYX"), ((2, 40, 45, 3), "ZYXS")]
)
@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.zarr"])
def test_each_sample_may_have_a_mask_of_its_own(carry, small_tiles, shape, axes, name):
    data = np.ma.array(noise(shape), mask=noise(shape, bool, seed=1))
    out = carry(data, name, {"axes": axes})
    np.testing.assert_array_equal(hidden(out), opened(data, axes=axes).layout.to_tensor(data.mask))
    if name == "out.tif" and len(shape) == 3:
        with rasterio.open(out) as file:
            np.testing.assert_array_equal(file.read_masks() == 0, np.moveaxis(data.mask, axes.index("S"), 0))


def test_ingest_copies_a_mask_and_what_it_hides(tmp_path):
    data = noise((1, 70, 90), "f4")
    for _ in range(2):
        stpdask.ingest(geotiff(tmp_path / "a.tif", data, VALID), tmp_path / "a.zarr", overwrite=True)
    assert_reads(opened(tmp_path / "a.zarr"), data[0])
    np.testing.assert_array_equal(hidden(tmp_path / "a.zarr")[..., 0], ~VALID)


def test_an_output_without_masks_marks_holes_or_warns(tmp_path, carry):
    floats = geotiff(tmp_path / "f.tif", noise((1, 70, 90), "f4"), VALID)
    np.testing.assert_array_equal(np.isnan(np.load(carry(floats, "f.npy"))), ~VALID)
    tagged = geotiff(tmp_path / "n.tif", noise((1, 70, 90), "u2", 999), VALID, nodata=9999)
    np.testing.assert_array_equal(xr.load_dataset(carry(tagged, "n.nc")).image.isnull(), ~VALID)
    plain = geotiff(tmp_path / "p.tif", noise((3, 70, 90)), VALID)
    np.testing.assert_array_equal(np.asarray(Image.open(carry(plain, "p.png")))[..., 3], 255 * VALID)
    for name in ("p.npy", "p.jpg", "p.nc", "p.zarr"):
        with pytest.warns(stpdask.StpdaskWarning, match="mask|holes"):
            carry(plain, name)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("bands", [2, 4, 6])
def test_alpha_is_alpha_again_wherever_it_stands(tmp_path, carry, bands, interleave):
    source = geotiff(tmp_path / "a.tif", noise((bands, 20, 30), "u2"), interleave=interleave)
    with rasterio.open(source, "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
    with rasterio.open(source) as file, rasterio.open(carry(source, "out.tif")) as out:
        assert out.colorinterp == file.colorinterp and out.colorinterp[-1].name == "alpha"
    metadata = opened(source).metadata
    assert metadata.colour.alpha if bands == 2 else metadata.bands.of_slice(bands - 1).is_alpha


def annotate(file):
    file.update_tags(sensor="A & <B>", TIFFTAG_COPYRIGHT="CC0", TIFFTAG_IMAGEDESCRIPTION="A scene")
    file.update_tags(ns="IMAGERY", CLOUDCOVER="3")
    file.update_tags(2, wavelength="842")
    file.scales, file.descriptions, file.nodata = (2.0, 3.0), ("red", "near & far"), 7


def seen(path):
    with rasterio.open(path) as file:
        tags = {
            key: value
            for key, value in file.tags().items()
            if not key.endswith(("RESOLUTION", "UNIT", "SOFTWARE", "POINT"))
        }
        return (
            file.crs,
            file.transform,
            file.nodata,
            file.scales,
            file.descriptions,
            tags,
            file.tags(2),
            file.tags(ns="IMAGERY"),
        )


@pytest.mark.parametrize("options", [{}, {"profile": "BASELINE"}, {"profile": "BASELINE", "tfw": "YES"}])
def test_gdal_sees_the_same_tags_and_place(tmp_path, carry, options):
    source = geotiff(tmp_path / "a.tif", noise((2, 20, 30), "u2"), edit=annotate, **options)
    out = carry(source, "out.tif")
    assert seen(out) == seen(source) == seen(carry(out, "again.tif"))


def test_a_world_file_places_a_picture(tmp_path, carry, monkeypatch):
    Image.fromarray(noise((20, 30))).save(tmp_path / "a.png")
    (tmp_path / "a.pgw").write_text("2\n0.5\n0.25\n-2\n100\n200\n")
    (tmp_path / "a.png.aux.xml").write_text("<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>")
    monkeypatch.setattr(crs, "find_spec", lambda name: None)  # a code needs no GDAL
    with (
        rasterio.open(tmp_path / "a.png") as source,
        rasterio.open(carry(tmp_path / "a.png", "b.tif")) as out,
    ):
        assert out.transform == source.transform and out.crs == "EPSG:3857"
    (tmp_path / "a.pgw").write_text("2\n0\n")
    assert "a.pgw: cannot be read" in refusal(tmp_path / "a.png")


def test_a_sidecar_of_the_replaced_file_is_pointed_out(tmp_path, write):
    geotiff(tmp_path / "a.tif", noise((1, 70, 90)), VALID, internal=False)
    with pytest.warns(stpdask.StpdaskWarning, match=r"a\.tif\.msk"):
        write(KnownModel(noise((70, 90)), "YX"), "a.tif", overwrite=True)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_a_map_is_not_turned_and_its_text_keeps_its_bytes(tmp_path, carry, encoding):
    words, data = " Réseau géodésique|".encode(encoding), noise((20, 30))
    keys = (1, 1, 0, 2, 1026, 34737, len(words), 0, 3072, 0, 1, 2154)
    tags = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, 7, 9, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[*tags, (34737, "s", 0, words), (274, "H", 1, 3)])
    assert_reads(opened(tmp_path / "a.tif"), data)
    assert words + b"\0" in carry(tmp_path / "a.tif", "out.tif").read_bytes()


@pytest.mark.parametrize("compression", ["none", "deflate", "zstd", "jpeg"])
def test_a_pyramid_is_a_cog_and_a_slide(tmp_path, carry, compression):
    data, tolerance = smooth(1100, 700), 6 * (compression == "jpeg")
    source = geotiff(tmp_path / "a.tif", np.moveaxis(data, 2, 0))
    out = carry(source, "out.tif", pyramid=True, compression=compression)
    assert cog_validate(out, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(out) as file:
        assert file.overviews(1) == [2, 4] and file.profile.get("compress", "none") == compression
        np.testing.assert_allclose(np.moveaxis(file.read(), 0, 2), data.astype(int), atol=tolerance)
    with openslide.OpenSlide(out) as slide:
        assert slide.level_dimensions == ((700, 1100), (350, 550), (175, 275))
        half = np.asarray(slide.read_region((0, 0), 1, (350, 550)))[..., :3]
    np.testing.assert_allclose(half, data.reshape(550, 2, 350, 2, 3).mean((1, 3)), atol=tolerance + 0.5)
    assert opened(out, level=2).layout.shape == (275, 175, 3)


def test_a_masked_cog_of_planes_has_masked_overviews(tmp_path, carry):
    valid = ~np.tri(600, 530, dtype=bool)
    source = geotiff(tmp_path / "a.tif", data := noise((2, 600, 530), "i2"), valid, interleave="band")
    out = carry(source, "out.tif", pyramid=True)
    assert cog_validate(out, strict=True, quiet=True)[0]
    with rasterio.open(out) as full, rasterio.open(out, overview_level=0) as half:
        np.testing.assert_array_equal(full.read(), data)
        np.testing.assert_array_equal(half.read_masks(2) > 0, valid.reshape(300, 2, 265, 2).any((1, 3)))


def test_a_stack_has_levels_too(write, small_tiles):
    data = noise((3, 70, 90), "f4")
    out = write(KnownModel(data, "ZYX"), "out.tif", pyramid=True, compression="zstd")
    np.testing.assert_array_equal(tifffile.imread(out), data)
    assert opened(out, level=2).layout.shape == (3, 18, 23)


def test_jpeg_turns_nodata_into_a_mask(tmp_path, carry):
    source = geotiff(tmp_path / "a.tif", np.moveaxis(smooth(70, 90), 2, 0) * VALID, nodata=0)
    with rasterio.open(carry(source, "out.tif", compression="jpeg")) as file:
        assert file.nodata is None and ((file.read_masks() > 0) == VALID).all()


@pytest.mark.parametrize(
    ("dtype", "name", "options", "words"),
    [
        ("u2", "a.tif", {"compression": "jpeg"}, "cannot hold uint16 pixels under"),
        ("u1", "a.png", {"compression": "zstd"}, "not for PNG"),
        ("u1", "a.nc", {"pyramid": True}, "NetCDF has no levels"),
        ("c8", "a.nc", {}, "NetCDF cannot hold complex64"),
    ],
)
def test_what_a_format_cannot_do_is_refused(write, tmp_path, dtype, name, options, words):
    with pytest.raises(stpdask.InputError, match=words):
        write(KnownModel(noise((8, 8), dtype), "YX"), name, **options)
    assert not list(tmp_path.iterdir())


def test_a_geotiffs_pages_keep_their_order_though_their_compression_differs(tmp_path):
    pages, scale = noise((4, 20, 30), "u2"), [(33550, "d", 3, (1.0, 1.0, 0.0)), (33922, "d", 6, (0.0,) * 6)]
    keys = [(34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1))]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page, compression in zip(pages, (None, "zlib", None, "zlib"), strict=True):
            file.write(page, compression=compression, metadata=None, extratags=scale + keys)
    assert np.array_equal(stpdask.read(tmp_path / "a.tif").data.compute(), pages)
