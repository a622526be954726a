"""What other data mean beside a result: their packing, names and coordinates, and whose memory they are."""

import numpy as np
import pytest
import xarray

import stpdask
from stpdask import StpdaskWarning
from tests.pictures import noise
from tests.system import traced

pytestmark = pytest.mark.filterwarnings("error::stpdask.StpdaskWarning")


def field(units="K"):
    times = np.datetime64("2020-01-01", "ns") + np.arange(3) * np.timedelta64(6, "h")
    coordinates = {"time": times, "lat": np.linspace(60, 49.1, 12), "lon": np.arange(12.0)}
    attributes = {"units": units} if units else {}
    return xarray.DataArray(noise((3, 12, 12)) + 280, coordinates, name="t", attrs=attributes)


def packed(array, path, scale, offset):
    packing = {"dtype": "int16", "scale_factor": scale, "add_offset": offset, "_FillValue": -32768}
    array.to_netcdf(path, encoding={"t": packing})
    return path


def test_a_packed_file_beside_a_model_of_values(tmp_path):
    values = field()
    values[1, 2, 3] = np.nan
    path = packed(values, tmp_path / "a.nc", 0.001, 280)
    values = xarray.load_dataarray(path)
    result = stpdask.decompose(values, block=2, rank=2)
    for call in (result.residual, result.project, result.__matmul__):
        np.testing.assert_allclose(call(path), call(values), atol=1e-6)
    expected = stpdask.evaluate(values, result).relative_error
    for copy in (result, result.to_xarray()):
        assert stpdask.evaluate(path, copy).relative_error == pytest.approx(expected)


def test_other_packings_beside_a_packed_model(tmp_path):
    first = packed(field(None), tmp_path / "a.nc", 0.002, 280)
    values = xarray.load_dataarray(first)
    second = packed(values, tmp_path / "b.nc", 0.001, 275)
    result = stpdask.decompose(first, block=2, rank=2)
    expected = stpdask.evaluate(first, result).relative_error
    for other in (second, values, values.chunk(lat=5), stpdask.read(first).data):
        np.testing.assert_allclose(result.residual(other), result.residual(first), atol=0.01)
        np.testing.assert_allclose(result.project(other), result.project(first), atol=0.01)
        assert stpdask.evaluate(other, result).relative_error == pytest.approx(expected)
    with pytest.warns(StpdaskWarning, match="product of values"):
        np.testing.assert_allclose(result @ second, result @ values, rtol=1e-3, atol=5)


def test_numbers_of_unknown_meaning_get_a_warning(tmp_path):
    path = packed(field(), tmp_path / "a.nc", 0.001, 280)
    bare = field().values
    for fitted, other in ((path, bare), (bare, path)):
        result = stpdask.decompose(fitted, axes="TYX", block=2, rank=2)
        with pytest.warns(StpdaskWarning, match="before their scale and offset") as caught:
            stpdask.evaluate(other, result)
        assert caught[0].filename == __file__
    with pytest.warns(StpdaskWarning, match="units are not converted"):
        stpdask.decompose(field(), block=2, rank=2).residual(field("degC"))


@pytest.mark.parametrize(
    ("names", "shape", "moved"),
    [
        ("member run y x", (3, 3, 8, 8), "run member y x"),
        ("member run a b", (3, 3, 8, 8), "b run a member"),
        ("time z y x", (2, 3, 8, 8), "z x time y"),
        ("t z y x", (3, 3, 8, 8), "z t x y"),
        ("a b", (8, 8), "b a"),
        ("y x", (8, 8), "x y"),
    ],
)
def test_dimensions_are_matched_by_name(names, shape, moved, tmp_path):
    array = xarray.DataArray(noise(shape), dims=names.split())
    other = array.transpose(*moved.split())
    result = stpdask.open(stpdask.decompose(array, tmp_path / "a", block=2, rank=2).store)
    for call in (result.residual, result.project, result.__matmul__):
        expected = call(array).compute().transpose(array.get_axis_num(other.dims))
        np.testing.assert_allclose(call(other), expected, atol=1e-9)
        np.testing.assert_allclose(call(other.chunk(3)), expected, atol=1e-9)
    assert stpdask.evaluate(other, result).relative_error == pytest.approx(result.model_error)
    assert stpdask.evaluate(array, other).relative_error == 0


def test_a_product_contracts_the_dimension_of_the_same_name():
    result = stpdask.decompose(xarray.DataArray(noise((8, 8)), dims=("a", "b")), block=2, rank=2)
    x = xarray.DataArray(noise((8, 8), 1), dims=("b", "k"))
    np.testing.assert_allclose(result @ x, result @ x.values)
    np.testing.assert_allclose(result @ x.T, (result @ x.values).T)
    np.testing.assert_allclose(result @ x[:, 0], result @ x.values[:, 0])


@pytest.mark.parametrize("dims", [("x", "y"), ("dim_1", "dim_0")])
def test_names_that_the_model_lacks_get_a_warning(dims):
    result = stpdask.decompose(a := noise((8, 8)), block=2, rank=2)
    with pytest.warns(StpdaskWarning, match="does not know"):
        np.testing.assert_allclose(result.residual(xarray.DataArray(a, dims=dims)), result.residual(a))


def test_coordinates_that_differ_get_a_warning(tmp_path):
    values = field()
    result = stpdask.decompose(values, block=2, rank=2)
    for call in (result.residual, result.project, lambda other: stpdask.evaluate(other, result)):
        with pytest.warns(StpdaskWarning, match="coordinate lat"):
            call(values.sortby("lat"))
    with pytest.warns(StpdaskWarning, match="coordinate time"):
        result @ values.assign_coords(time=values.time + np.timedelta64(1, "D"))
    result.project(values.assign_coords(lon=values.lon + 50))
    encoding = {"time": {"units": "minutes since 1900-1-1"}, "lat": {"dtype": "float32"}}
    values.to_netcdf(tmp_path / "a.nc", encoding=encoding)
    result.residual(tmp_path / "a.nc")


@pytest.mark.parametrize("wrap", [np.asarray, xarray.DataArray, stpdask.read, np.ma.masked_invalid])
def test_a_buffer_may_be_used_again(wrap):
    result = stpdask.decompose(noise((8, 8)), block=2, rank=2)
    for call in (result.residual, result.project, result.__matmul__):
        buffer = noise((8, 8), 1)
        expected, lazy = call(buffer).compute(), call(wrap(buffer))
        buffer[:] = 0
        np.testing.assert_array_equal(lazy, expected)


def test_neither_a_mapped_file_nor_a_broadcast_is_loaded(tmp_path):
    result = stpdask.decompose(noise((64, 8)), block=2, rank=2)
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (64, 2**15))
    column = noise((65, 1))
    wide = np.broadcast_to(column[1:], mapped.shape)
    expected = result.project(wide[:, :1]).compute()
    for array in (mapped, np.asarray(mapped)[:, 1:], wide):
        lazy, peak = traced(lambda array=array: result.project(array))
        assert peak < array.nbytes / 2
    column[:] = 0
    np.testing.assert_allclose(lazy[:, -1:], expected)


def test_a_projection_reshapes_as_the_run_did(tmp_path):
    flat = noise((4, 120))
    result = stpdask.decompose(flat, tmp_path / "a", reshape=(12, 10), block=2, rank=2)
    cube = flat.T.reshape(12, 10, 4, order="F")
    np.testing.assert_allclose(result.project(flat), result.project(cube))
    np.testing.assert_allclose(result.project(flat[:, :36], reshape=(12, 3)), result.project(cube[:, :3]))


def test_names_are_telling_and_follow_the_data(tmp_path):
    a = noise((8, 8, 2))
    result, path = stpdask.decompose(a, block=2, rank=2), tmp_path / "a.npy"
    np.save(path, a)
    names = []
    for one in (result, result.truncate(1)):
        for label, call in {
            "residual": one.residual,
            "projection": one.project,
            "product": one.__matmul__,
        }.items():
            for data in (a, a + 1, np.ma.masked_less(a, 0.1), path):
                names.append(call(data).name)
                assert names[-1] == call(data).name and names[-1].startswith(f"stpdask-{label}-")
    np.save(path, a.astype("f4"))
    names += [result.residual(path).name, result.residual(a, nodata=a[0, 0, 0]).name]
    assert len(set(names)) == len(names)


def test_mistakes_are_named(tmp_path):
    a = noise((8, 8))
    result = stpdask.decompose(a, tmp_path / "a", block=2, rank=2)
    with pytest.raises(stpdask.InputError, match="left side of @"):
        a @ result
    np.testing.assert_allclose(a @ result.linear_operator(), a @ result.reconstruct().compute())
    with pytest.raises(stpdask.InputError, match="a length is 0"):
        result.reconstruct(chunks=0)
    assert f"truncated from {result.store}:" in repr(result.truncate(1))
    lazy = stpdask.open(result.store).reconstruct()
    stpdask.decompose(a + 1, result.store, block=2, rank=2, overwrite=True)
    with pytest.raises(stpdask.InputError, match="was replaced after it was opened"):
        lazy.compute()
