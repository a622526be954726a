"""Packing, valid ranges and fill values, as the netCDF library and xarray read them back."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import stpdask

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than its source")


def write(path, numbers, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", numbers.shape[0]), file.createDimension("x", numbers.shape[1])
        variable = file.createVariable(
            "v", numbers.dtype, ("y", "x"), fill_value=attributes.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = numbers
    return path


def copied(source, folder):
    stpdask.reconstruct(stpdask.compress(source, folder / "s"), folder / "out.nc")
    with netCDF4.Dataset(folder / "out.nc") as file:
        return next(one for one in file.variables.values() if one.ndim == 2)[:]


COUNTS = np.linspace(0, 65000, 400).astype("uint16").reshape(20, 20).view("int16")
PACKINGS = [
    {"_Unsigned": "true", "scale_factor": np.float32(0.0025), "valid_range": np.array([500, -5536], "int16")},
    {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_max": np.int16(-5536)},
    {"scale_factor": -0.5, "add_offset": 3.0, "valid_range": np.array([-20000, COUNTS[5, 5]], "int16")},
    {"scale_factor": np.float32(-0.1), "valid_min": COUNTS[15, 5]},
    {"scale_factor": np.float32(0.5), "add_offset": np.float32(100)},
]


@pytest.mark.parametrize("attributes", PACKINGS)
@pytest.mark.parametrize("how", ["file", "decoded", "raw"])
def test_the_same_samples_are_valid(attributes, how, tmp_path):
    with netCDF4.Dataset(path := write(tmp_path / "a.nc", COUNTS, **attributes)) as file:
        expected = file["v"][:]
    found = copied(
        path if how == "file" else xr.load_dataarray(path, mask_and_scale=how == "decoded"), tmp_path
    )
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    np.testing.assert_allclose(found.compressed(), expected.compressed(), rtol=1e-6)
    assert how == "decoded" or found.dtype == expected.dtype


def test_a_range_of_values_on_packed_numbers_masks_nothing_valid(tmp_path):
    numbers = np.arange(-200, 200, dtype="int16").reshape(20, 20)
    source = write(tmp_path / "a.nc", numbers, scale_factor=0.5, add_offset=250.0, valid_range=[150.0, 300.0])
    np.testing.assert_array_equal(copied(source, tmp_path).mask, numbers > 100)


@pytest.mark.parametrize(("dtype", "step"), [("uint8", 1), ("uint16", 2), ("uint16", 1), ("uint32", 1)])
def test_a_saturated_sample_is_data(dtype, step, tmp_path):
    pixels = (step * np.arange(1200 * 700)).reshape(1200, 700).astype(dtype)
    pixels[-1, -1] = np.iinfo(dtype).max
    found = copied(pixels, tmp_path)
    assert not np.ma.is_masked(found)
    assert found.dtype == ("uint32" if (dtype, step) == ("uint16", 1) else dtype)
    for copy in (found, xr.load_dataarray(tmp_path / "out.nc"), stpdask.read(tmp_path / "out.nc").data):
        np.testing.assert_array_equal(np.asarray(copy), pixels)


def test_a_signed_sample_at_the_default_fill_gets_a_warning(tmp_path):
    with pytest.warns(stpdask.StpdaskWarning, match="-32767, NetCDF's default fill"):
        copied(np.full((4, 4), -32767, "int16"), tmp_path)


def test_what_names_other_variables_stays_and_those_are_a_warning(tmp_path):
    level = ("lev", [0.9, 0.5], {"formula_terms": "ap: ap ps: ps"})
    air = (("lev", "y", "x"), np.ones((2, 4, 4)), {"cell_measures": "area: cells"})
    others = {"ap": ("lev", [1, 2]), "ps": (("y", "x"), np.ones((4, 4)))}
    xr.Dataset({"ta": air, **others}, {"lev": level}).to_netcdf(source := tmp_path / "a.nc")
    for make in (stpdask.compress, lambda *paths: stpdask.decompose(*paths, block=2, rank=1)):
        with pytest.warns(stpdask.StpdaskWarning, match="did not read ps, ap") as caught:
            store = make(source, tmp_path / str(id(make))).store
        assert sum("ps, ap" in str(one.message) for one in caught) == 1
        assert any("ps, ap" in text for text in stpdask.open(store).warnings)
    stpdask.reconstruct(store, tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert (file["lev"].formula_terms, file["ta"].cell_measures) == ("ap: ap ps: ps", "area: cells")


def test_an_enumeration_is_codes_and_other_groups_are_described(tmp_path):
    codes = np.random.default_rng(0).integers(0, 3, (40, 40), "uint8")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset(
            "entry/sky", data=codes, dtype=h5py.enum_dtype({"clear": 0, "snow": 2, "cloud": 1}, "u1")
        )
        file.create_group("entry/instrument").attrs["wavelength"] = 1.54
    np.testing.assert_array_equal(
        stpdask.compress(tmp_path / "a.h5", tmp_path / "s", psnr=5).reconstruct(), codes
    )
    metadata = stpdask.read(tmp_path / "a.h5").metadata
    assert metadata["attributes"]["flag_meanings"] == "clear cloud snow"
    assert metadata["description"]["other groups"] == {"entry/instrument": {"wavelength": 1.54}}
