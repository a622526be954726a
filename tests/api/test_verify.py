"""`verify --source`: what one runs before deleting an original."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

import stpdask
from stpdask.api import promises
from stpdask.base.settings import CompressSettings
from tests.pictures import noise, photograph
from tests.system import one_line

pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measurements():
    array = photograph(90, 120).astype("float32") * np.float32([1, 0.01, 30])
    array[5:9, 7:30] = np.nan
    return array


RUNS = [
    (stpdask.compress, {}),
    (stpdask.compress, {"max_abs_error": 2}),
    (stpdask.compress, {"psnr": 50}),
    (stpdask.compress, {"psnr": 40, "per": "S"}),
    (stpdask.compress, {"max_error": 0.01, "per": "S", "max_abs_error": 200}),
    (stpdask.compress, {"ratio": 10}),
    (stpdask.decompose, {"block": 2, "max_error": 0.05}),
    (stpdask.decompose, {"block": 2, "rank": 30}),
]


@pytest.mark.parametrize(("command", "target"), RUNS)
def test_a_store_passes_against_its_source_and_no_other(command, target):
    array = measurements()
    result = command(array, "a.stp.zarr", **target)
    found = stpdask.verify("a.stp.zarr", source=array)
    assert found.ok and found.relative_error == pytest.approx(result.model_error, rel=1e-3)
    changed, holed = array.copy(), array.copy()
    changed[50:53, 60:63, 2] += 20_000
    holed[0, 0, 0] = np.nan
    others = {"must be": changed, "missing in one": holed, "holds float64": array.astype(float)}
    for words, other in (others | {"89 x 120": array[1:]}).items():
        with pytest.raises(stpdask.InputError, match=words):
            stpdask.verify("a.stp.zarr", source=other)


@pytest.mark.parametrize("target", [{"psnr": 60}, {"psnr": 45, "per": "S"}, {"max_error": 1e-4}])
def test_a_promise_is_checked_and_not_only_what_the_store_recorded(target, monkeypatch):
    stpdask.compress(measurements(), "a.stp.zarr", psnr=50)
    monkeypatch.setattr(promises, "compress_settings", lambda model: CompressSettings(**target))
    with pytest.raises(stpdask.InputError, match=r"has a (PSNR|relative error) of"):
        stpdask.verify("a.stp.zarr", source=measurements())


def test_an_exact_store_is_checked_to_the_bit_and_a_lossy_one_in_its_fill_values():
    array = np.where(noise((60, 60)) > 1, -9999, noise((60, 60), 1))
    array[0, 0], array[0, 1] = 0, -9999
    stpdask.compress(array, "exact.stp.zarr")
    stpdask.compress(array, "lossy.stp.zarr", max_abs_error=0.1)
    array[0, 0] = -0.0
    with pytest.raises(stpdask.InputError, match=r"1 sample.* in their bits"):
        stpdask.verify("exact.stp.zarr", source=array)
    array[0, 2 + array[0, 2:].argmax()] = -9999
    with pytest.raises(stpdask.InputError, match="1 codes or fill values differ"):
        stpdask.verify("lossy.stp.zarr", source=array)


def test_what_was_left_out_is_named():
    field = xr.DataArray(noise((40, 60)), dims=("lat", "lon"), name="t", attrs={"units": "K"})
    field.to_netcdf("one.nc")
    xr.Dataset({"t": field, "wind": field}).to_netcdf("two.nc")
    field.assign_attrs(units="degC").to_netcdf("other.nc")
    with tifffile.TiffWriter("scenes.tif") as file:
        file.write(photograph(40, 60)), file.write(photograph(50, 50))
    stpdask.reconstruct(stpdask.compress(photograph(600, 600), "p.stp.zarr"), "levels.tif", pyramid=True)

    def check(source, stored=None, **flags):
        result = stpdask.compress(source if stored is None else stored, "s", overwrite=True, **flags)
        return stpdask.verify(result, source=source)

    for name, texts in (("alike", "ab"), ("nested", "aa")):
        Path(name).mkdir()
        for number, text in enumerate(texts):
            tifffile.imwrite(f"{name}/{number}.tif", photograph(40, 60), software=text)

    Path("nested/darks").mkdir()
    with tifffile.TiffWriter("binned.tif") as file:
        file.write(photograph(40, 60), metadata=None), file.write(photograph(20, 30), metadata=None)
    with tifffile.TiffWriter("timed.tif") as file:
        for second in range(3):
            file.write(photograph(40, 60), metadata=None, datetime=f"2020:01:01 00:00:0{second}")
    with Path("twice.npy").open("wb") as file:
        np.save(file, field.values), np.save(file, field.values)
    field.to_netcdf("filled.nc", encoding={"t": {"_FillValue": 5}})

    assert check("one.nc").ok and check("levels.tif").ok and check("alike").ok
    for words, arguments, flags in (
        ("did not read wind", ["two.nc"], {"variable": "t"}),
        ("took series 0 of 2", ["scenes.tif"], {}),
        ("passed over the folders darks", ["nested"], {}),
        ("20 x 30 x 3 are not marked", ["binned.tif"], {}),
        ("pages differ in DateTime", ["timed.tif"], {}),
        ("bytes follow its array", ["twice.npy"], {}),
        ("marks 5 as missing", ["filled.nc"], {"nodata": 7}),
        ("took level 1", ["levels.tif"], {"level": 1}),
        ("lacks its units", ["other.nc", "one.nc"], {}),
        ("lacks its .*name, units", ["one.nc", field.values], {}),
    ):
        with pytest.raises(stpdask.InputError, match=words):
            check(*arguments, **flags)


def test_a_batch(cli):
    Path("scans").mkdir()
    for number in range(3):
        tifffile.imwrite(f"scans/{number}.tif", photograph(60, 60 + number)[..., 0])
    stpdask.compress("scans", "stores", each=True)
    shutil.move("scans", "moved")
    assert stpdask.verify("stores", source="moved/*.tif", each=True).ok == 3
    tifffile.imwrite("moved/1.tif", photograph(60, 61)[..., 1])
    tifffile.imwrite("moved/new.tif", photograph(60, 60))
    done = cli("verify", "stores", "--source", "moved", "--each", "--json")
    one_line(done, 1, "2 of 4", "1.tif", "differ")
    assert [row["status"] for row in json.loads(done.stdout)["runs"]] == ["ok", "failed", "ok", "failed"]
    one_line(cli("verify", "stores/1.stp.zarr", "--source", "moved/1.tif"), 2, "does not stand for")
    assert "an exact copy" in cli("verify", "stores", "--source", "moved/0.tif", "--each").stdout


@pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")
@pytest.mark.parametrize("declared", [{"valid_max": 100}, {"flag_values": [0, 120]}])
def test_a_store_that_changed_codes_fails(declared, tmp_path):
    import xarray as xr

    codes = np.random.default_rng(0).choice(np.array([0, 120], "uint8"), (32, 32))
    source = xr.DataArray(codes, dims=("y", "x"), attrs=declared)
    stpdask.decompose(source, tmp_path / "s", block=4, rank=2)
    with pytest.raises(stpdask.InputError, match="codes or fill values differ"):
        stpdask.verify(tmp_path / "s", source=source)


def test_the_same_numbers_with_another_meaning_fail(tmp_path):
    import xarray as xr

    source = xr.DataArray(np.eye(8), dims=("y", "x"))
    stpdask.compress(source.assign_attrs(scale_factor=2.0), tmp_path / "s")
    with pytest.raises(stpdask.InputError, match="the store has scale"):
        stpdask.verify(tmp_path / "s", source=source)


@pytest.mark.parametrize("change", [1, 1j])
def test_either_part_of_a_complex_sample_may_differ(change):
    array = noise((20, 30), complex_=True)
    stpdask.compress(array, "s", lossless=True)
    array[3, 4] += change
    with pytest.raises(stpdask.InputError, match=r"1 sample.* differ"):
        stpdask.verify("s", source=array)


def test_alpha_must_be_exact_though_the_colours_have_a_bound():
    picture = np.dstack([photograph(40, 60), np.full((40, 60), 200, "uint8")])
    tifffile.imwrite("a.tif", picture, photometric="rgb", extrasamples=["unassalpha"])
    stpdask.compress("a.tif", "s", max_abs_error=5)
    assert stpdask.verify("s", source="a.tif").ok
    picture[3, 4, 3] += 1
    tifffile.imwrite("a.tif", picture, photometric="rgb", extrasamples=["unassalpha"])
    with pytest.raises(stpdask.InputError, match="alpha differs"):
        stpdask.verify("s", source="a.tif")
