"""A folder of NetCDF files is what xarray makes of them."""

import numpy as np
import pytest
import tifffile
import xarray as xr

import stpdask
from tests.io.readers.helpers import assert_reads, noise, opened

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than its source")
CFTIME = {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)}


def month(path, days, units, calendar="standard", dims=("time", "lat", "lon"), west=0, **encoding):
    per_day = 24 if units.startswith("hours") else 1
    starts = np.arange(days) * per_day
    time = ("time", starts, {"units": units, "calendar": calendar, "bounds": "bounds"})
    values = 280 + np.random.default_rng(days).normal(size=(days, 6, 8))
    values[0, 1, 2] = np.nan
    air = xr.DataArray(values, dims=("time", "lat", "lon"), attrs={"units": "K"}).transpose(*dims)
    dataset = xr.Dataset(
        {"tas": air, "bounds": (("time", "nv"), np.c_[starts, starts + per_day])},
        {"time": time, "lat": np.arange(6.0), "lon": west + np.arange(8.0)},
        {"history": f"made as {path.name}"},
    )
    path.parent.mkdir(exist_ok=True)
    dataset.to_netcdf(path, encoding={"tas": encoding})
    return path


def joined(paths):
    return xr.concat([xr.load_dataset(path, **CFTIME) for path in paths], "time")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lat", "lon", "time")])
@pytest.mark.parametrize("packed", [False, True])
def test_months_join_along_time(calendar, dims, packed, tmp_path):
    paths = []
    for number, (name, days, step) in enumerate(
        [("jan", 30, "days"), ("feb", 28, "hours"), ("mar", 1, "days")], 1
    ):
        packing = {
            "dtype": "int16",
            "_FillValue": -32767,
            "scale_factor": number / 999,
            "add_offset": 275.0 + number,
        }
        units = f"{step} since 2004-{number:02}-01"
        paths.append(
            month(tmp_path / "in" / f"{name}.nc", days, units, calendar, dims, **packing if packed else {})
        )
    result, expected = stpdask.compress(tmp_path / "in", tmp_path / "s.stp.zarr"), joined(paths)
    assert stpdask.verify(result, source=tmp_path / "in").ok
    stpdask.reconstruct(result, tmp_path / "out.nc"), stpdask.reconstruct(result, tmp_path / "out.zarr")
    for name in ("s.stp.zarr", "out.nc", "out.zarr"):
        with xr.open_dataset(tmp_path / name, **CFTIME) as found:
            xr.testing.assert_equal(found[["tas", "bounds"]], expected)
            assert found.tas.units == "K"


def test_any_window_of_joined_files(tmp_path):
    paths = [month(tmp_path / f"{days}.nc", days, f"days since 200{days}-01-01") for days in (1, 3, 4)]
    assert_reads(source := opened(tmp_path), joined(paths).tas.values)
    assert source.metadata.described()["later files"]["2"] == {"attributes": {"history": "made as 4.nc"}}
    assert "T" not in source.metadata.place.steps and not source.cautions


def test_what_is_no_record_is_stacked_or_refused(tmp_path):
    for member in "ab":
        month(tmp_path / "ensemble" / f"{member}.nc", 3, "days since 2000-01-01")
    for year in (0, 1):
        month(tmp_path / "years" / f"{year}.nc", 3, f"days since 200{year}-01-01")
        month(tmp_path / "tiles" / f"{year}.nc", 3 + year, f"days since 200{year}-01-01", west=8 * year)
        month(
            tmp_path / "mixed" / f"{year}.nc",
            3 + year,
            f"days since 200{year}-01-01",
            ["360_day", "noleap"][year],
        )
        month(tmp_path / "twice" / f"{year}.nc", 3 + year, "days since 2000-01-01")
    assert stpdask.read(tmp_path / "ensemble").axes == "ITYX"
    stacked = stpdask.read(tmp_path / "years", axes="ITYX").metadata["coordinates"]
    assert stacked["time"]["values"][1, 0] == stacked["bounds"]["values"][1, 0, 0] == 366
    assert "time repeats" in opened(tmp_path / "twice").cautions[0]
    for name in ("tiles", "mixed"):
        with pytest.raises(stpdask.InputError, match="cannot be joined in time"):
            stpdask.read(tmp_path / name)


def test_what_is_invalid_stays_so_under_differing_scales(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for day, scale in enumerate((0.1, 2.0)):
        numbers = (
            ("time", "y", "x"),
            np.array([[[10, 90], [91, 0]]], "int16"),
            {"scale_factor": scale, "valid_max": 90},
        )
        time = ("time", [day], {"units": "days since 2000-01-01"})
        # Only one file has this, which is no reason to refuse them.
        xr.Dataset(
            {"v": numbers} | ({"flag": (("y", "x"), np.eye(2))} if day else {}), {"time": time}
        ).to_netcdf(folder / f"{day}.nc")
    with pytest.warns(stpdask.StpdaskWarning) as caught:
        stpdask.reconstruct(stpdask.compress(folder, tmp_path / "s", variable="v"), tmp_path / "a.nc")
    said = " ".join(str(one.message) for one in caught)
    assert "outside it become NaN" in said and "in 1.nc, took v, and did not read flag" in said
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "a.nc").v, [[[1, 9], [np.nan, 0]], [[20, 180], [np.nan, 0]]]
    )


def test_a_side_file_that_is_read_is_not_passed_over(tmp_path):
    for number in range(2):
        tifffile.imwrite(tmp_path / f"{number}.tif", noise((8, 8)))
        (tmp_path / f"{number}.tfw").write_text("2 0 0 -2 101 199")
    (tmp_path / "7.tfw").write_text("2 0 0 -2 101 199")
    source = opened(tmp_path)
    assert source.cautions == ["passed over 7.tfw: not frames"] and source.metadata.place.transform[0] == 2


def test_the_names_of_frames_are_kept_unless_the_store_is_anonymous(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name in ("2020-01-01", "2020-03-09"):
        np.save(folder / name, noise((8, 8)))
    assert stpdask.read(folder).metadata["description"] == {
        "file names": ["2020-01-01.npy", "2020-03-09.npy"]
    }
    result = stpdask.compress(folder, tmp_path / "s", anonymous=True)
    assert "description" not in result.info().metadata and stpdask.verify(result, source=folder).ok
