"""A store in napari, xarray and a notebook."""

import pickle
import tomllib

import numpy as np
import pytest
import tifffile
import xarray
from npe2 import PluginManager, PluginManifest

import stpdask
from stpdask.store.model import Model
from tests.pictures import noise, photograph
from tests.system import ROOT
from tests.viewer.screens import thumbnail


def napari_layers(path):
    points = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    package, name = points["napari.manifest"]["stpdask"].split(":")
    manifest = PluginManifest.from_file(ROOT.joinpath(*package.split("."), name))
    manifest.validate_imports()
    manager = PluginManager()
    manager.register(manifest)
    manager.activate("stpdask")
    (contribution,) = manager.iter_compatible_readers([str(path)])
    reader = manager.commands.execute(contribution.command, (str(path),))
    return reader and reader(str(path))


def test_napari_gets_the_levels_of_a_picture(tmp_path):
    planar = np.moveaxis(photograph(300, 1100), 2, 0)
    result = stpdask.decompose(planar, tmp_path / "a.stp.zarr", axes="SYX", block=4, rank=9)
    ((levels, options, kind),) = napari_layers(result.store)
    assert (kind, options["rgb"], options["multiscale"], len(levels)) == ("image", True, True, 3)
    for level, (theirs, ours) in enumerate(zip(levels, result.pyramid(), strict=True)):
        expected = result.reconstruct(downsample=2**level).compute()
        np.testing.assert_array_equal(ours, expected)
        np.testing.assert_array_equal(theirs, np.moveaxis(expected, 0, 2))
    assert napari_layers(tmp_path) is None


def test_napari_gets_a_layer_for_each_channel(tmp_path):
    stack = np.random.default_rng(0).integers(100, 200, (3, 2, 20, 30), "uint16") * np.uint16([[[1]], [[50]]])
    stack[..., :5] = 65535
    described = {"axes": "ZCYX", "Channel": {"Name": ["a", "b"]}, "PhysicalSizeZ": 2, "PhysicalSizeX": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=described | {"PhysicalSizeY": 0.5})
    result = stpdask.decompose(tmp_path / "a.ome.tif", tmp_path / "a", block=1, rank="full", nodata=65535)
    layers = napari_layers(result.store)
    assert [options["name"] for _, options, _ in layers] == ["a", "b"]
    for channel, (data, options, _) in enumerate(layers):
        np.testing.assert_array_equal(data, stack[:, channel])
        assert options["scale"] == [2, 0.5, 0.5] and options["units"] == ["micrometer"] * 3
        assert options["contrast_limits"] == pytest.approx(np.array([100, 200]) * 50**channel, rel=0.02)


def test_a_notebook_shows_a_thumbnail_and_figures_as_text(tmp_path, monkeypatch):
    result = stpdask.decompose(photograph(400, 512), tmp_path / "<b>&", block=4, rank=9)
    np.testing.assert_array_equal(thumbnail(result)[..., :3], result.reconstruct(downsample=2))
    page = result._repr_html_()
    assert "&lt;b&gt;&amp;" in page and "<b>" not in page and f"{result.model_error:.4g}" in page

    monkeypatch.setattr("stpdask.api.results.display.PREVIEW_SAMPLES", 3 * 128**2)
    np.testing.assert_array_equal(thumbnail(result)[..., :3], result.reconstruct()[136:264, 192:320])
    assert "the middle 128 x 128" in result._repr_html_()


def test_a_thumbnail_leaves_out_holes():
    stack = np.broadcast_to(np.arange(40.0), (5, 30, 40)).copy()
    stack[2, :10] = 1e20
    small = thumbnail(stpdask.decompose(stack, axes="ZYX", nodata=1e20, block=1, rank="full"))
    assert (small[:10, :, 3] == 0).all() and (small[10:, :, 3] == 255).all()
    np.testing.assert_allclose(small[20, :, 0], np.linspace(0, 255, 40), atol=1)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """A packed climate variable, and an exact store of it."""
    folder, kelvins = tmp_path_factory.mktemp("field"), 280 + 10 * noise((4, 30, 50))
    kelvins[:, :4, :6] = np.nan
    coordinates = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(6, "h"),
        "lat": ("lat", np.linspace(60, 31, 30), {"units": "degrees_north"}),
        "lon": np.arange(50) ** 1.5,
    }
    variable = (("time", "lat", "lon"), kelvins, {"units": "K", "long_name": "Temperature"})
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    dataset = xarray.Dataset({"t2m": variable}, coordinates, {"title": "A field"})
    dataset.to_zarr(folder / "a.zarr", encoding={"t2m": packing}, consolidated=False)
    result = stpdask.decompose(folder / "a.zarr", folder / "a.stp.zarr", block=1, rank="full")
    return folder / "a.zarr", result


@pytest.mark.parametrize("decoders", [{}, {"mask_and_scale": False, "decode_times": False}, {"chunks": {}}])
def test_xarray_sees_what_it_sees_in_the_source(field, decoders):
    theirs = xarray.open_dataset(field[0], engine="zarr", consolidated=False, **decoders)
    for coordinate in theirs.coords.values():
        coordinate.attrs.pop("_FillValue", None)  # xarray's own NaN, which marks nothing
    xarray.testing.assert_identical(xarray.open_dataset(field[1].store, engine="stpdask", **decoders), theirs)


def test_xarray_reads_only_what_is_asked_for(field, monkeypatch):
    theirs, windows = xarray.open_dataset(field[0], engine="zarr", consolidated=False).t2m.load(), []
    read = Model.read
    monkeypatch.setattr(
        Model, "read", lambda self, window: windows.append(window.shape) or read(self, window)
    )
    ours, chunked = xarray.open_dataset(field[1].store).t2m, field[1].to_xarray()
    assert repr(ours) and chunked.chunks and not windows
    xarray.testing.assert_identical(ours[2, 5:9, 10:20], theirs[2, 5:9, 10:20])
    assert windows == [(4, 10, 1)]
    for key in (
        np.s_[::2, ::-7],
        np.s_[1, [9, 2, 2], [40, 3]],
        np.s_[[3, 0], 5, 2:30:4],
        np.s_[1, 9, 9],
        np.s_[:0],
    ):
        xarray.testing.assert_identical(ours[key], theirs[key])
    xarray.testing.assert_identical(pickle.loads(pickle.dumps(chunked)).compute(), theirs)


def test_xarray_has_nan_where_a_mask_hides_pixels():
    heights = np.ma.masked_less(photograph(40, 60)[..., 0].astype("int16"), 100)
    array = stpdask.decompose(heights, block=1, rank="full").to_xarray()
    np.testing.assert_array_equal(array, heights.astype(float).filled(np.nan))
    assert array.dims == ("y", "x") and array.isnull().any()
