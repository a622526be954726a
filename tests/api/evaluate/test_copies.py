"""A copy that is no store, and the figures for spectra."""

import json
import math

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

import stpdask
from stpdask.api.running import session
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity
from tests.pictures import noise, photograph
from tests.system import contents, one_line, traced


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_two_files_of_other_formats(cli, folder):
    picture = photograph(90, 120)
    tifffile.imwrite("a.tif", picture)
    Image.fromarray(picture).save("b.jpg", quality=40)
    expected = stpdask.evaluate(picture, np.asarray(Image.open("b.jpg")))
    found = json.loads(cli("evaluate", "a.tif", "b.jpg", "--json").stdout)
    assert (found["psnr"], found["ssim"]) == (expected.psnr, expected.ssim)
    assert found["stored_bytes"] == (folder / "b.jpg").stat().st_size
    np.save("c.npy", picture[1:])
    one_line(cli("evaluate", "a.tif", "c.npy"), 2, "a.tif is 90 x 120 x 3", "c.npy holds 89 x 120 x 3")


def test_a_zarr_counts_its_chunks_and_a_copys_holes_are_no_values(folder):
    field = xr.DataArray(noise((40, 60)) + 280, dims=("lat", "lon"), name="t")
    field.to_netcdf("a.nc")
    stpdask.ingest("a.nc", "a.zarr")
    assert stpdask.evaluate("a.nc", "a.zarr").stored_bytes == sum(map(len, contents("a.zarr").values()))
    packing = {"t": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -999}}
    field.to_netcdf("packed.nc", encoding=packing)
    assert stpdask.evaluate("a.nc", "packed.nc").max_abs_error <= 0.51  # in its stored numbers
    field.where(field < 282).to_netcdf("holes.nc", encoding=packing)
    with pytest.raises(stpdask.InputError, match=r"holes\.nc has holes where"):
        stpdask.evaluate("a.nc", "holes.nc")


def test_the_copy_is_read_as_the_source_is():
    stack = noise((20, 20, 20)).astype("float32")
    np.savez("a.npz", t=stack, u=2 * stack)
    np.savez("b.npz", t=stack + 1, u=2 * stack + 5)
    np.savez("c.npz", v=stack, w=noise((30, 30, 30)))
    np.save("b.npy", 2 * stack + 3)
    (stack + 7).tofile("b.bin")
    tifffile.imwrite("z.tif", stack, photometric="minisblack", metadata={"axes": "ZYX"})
    for name, largest in (("b.npz", 5), ("b.npy", 3)):
        assert stpdask.evaluate("a.npz", name, variable="u").max_abs_error == pytest.approx(largest)
    with pytest.raises(stpdask.InputError, match=r"c\.npz"):
        stpdask.evaluate("a.npz", "c.npz", variable="u")
    np.save("same.npy", stack)
    assert stpdask.evaluate("z.tif", "same.npy").max_abs_error == 0
    assert stpdask.evaluate("same.npy", "z.tif").max_abs_error == 0
    raw = {"shape": "20x20x20", "dtype": "float32"}
    assert stpdask.evaluate("b.bin", "b.bin", **raw).max_abs_error == 0
    assert stpdask.evaluate("b.bin", "same.npy", **raw).max_abs_error == pytest.approx(7)


@pytest.mark.slow
def test_two_pictures_that_the_budget_cannot_hold(monkeypatch):
    picture = np.tile(photograph(500, 500), (14, 14, 1))
    Image.fromarray(picture).save("a.png", compress_level=0)
    picture[-1, -1] ^= 1
    Image.fromarray(picture).save("b.png", compress_level=0)
    monkeypatch.setattr(session, "connect", lambda *arguments: Workers(Capacity(1, 70_000_000)))
    found, peak = traced(lambda: stpdask.evaluate("a.png", "b.png", metrics="max_abs_error"))
    assert found.max_abs_error == 1 and peak < 70_000_000 < picture.nbytes / 2


def angles(x, y):
    cosines = (x * y).sum(-1) / np.linalg.norm(x, axis=-1) / np.linalg.norm(y, axis=-1)
    return np.degrees(np.arccos(cosines))


def test_the_spectral_angle_and_the_mean_psnr():
    x = (noise((40, 50, 30)) + 4) * np.arange(1, 31)
    y = x + noise(x.shape, 1)
    x[0, 0], x[1, 1, :5] = 0, np.nan
    tifffile.imwrite("y.tif", y.transpose(2, 0, 1), photometric="minisblack", metadata={"axes": "ZYX"})
    found = stpdask.evaluate(x, "y.tif", metrics="sam,mpsnr")
    with np.errstate(invalid="ignore"):
        assert found.sam == pytest.approx(np.nanmean(angles(np.nan_to_num(x), y * np.isfinite(x))))
    errors = np.nanmean((x - y) ** 2, (0, 1))
    ranges = np.nanmax(x, (0, 1)) - np.nanmin(x, (0, 1))
    assert found.mpsnr == pytest.approx(np.mean(10 * np.log10(ranges**2 / errors)))
    given = stpdask.evaluate(x, y, metrics="mpsnr", data_range=9)
    assert given.mpsnr == pytest.approx(np.mean(10 * np.log10(81 / errors))) and "sam" not in given
    assert stpdask.evaluate(y * 1e300, y * 3e300, metrics="sam").sam < 1e-12
    assert stpdask.evaluate(y, 0 * y, metrics="sam").sam == pytest.approx(90)
    assert math.isnan(stpdask.evaluate(y[..., 0], y[..., 1], metrics="sam").sam)
    assert not {"sam", "mpsnr"} & set(stpdask.evaluate(x, y))


def test_the_angle_of_packed_data_is_that_of_their_values():
    x = noise((12, 20, 30)) + 50
    packing = {"v": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 50, "_FillValue": -32768}}
    for name, values in (("x.nc", x), ("y.nc", x + noise(x.shape, 1))):
        xr.DataArray(values, dims=("band", "y", "x"), name="v").to_netcdf(name, encoding=packing)
    expected = angles(*(xr.load_dataarray(name).values.T for name in ("x.nc", "y.nc"))).mean()
    assert stpdask.evaluate("x.nc", "y.nc", metrics="sam").sam == pytest.approx(expected)
