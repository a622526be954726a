"""What `factors` writes, opened by the libraries that it is written for."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray

import stpdask
from stpdask import InputError
from tests.api.results.cases import Case
from tests.pictures import noise
from tests.system import one_line, traced

KINDS = ["uint8", "complex pca", "matrix", "dftn"]


def expected_arrays(result, **options):
    arrays = dict(zip("USV", result.factors(0, **options), strict=True), sigma=result.singular_values(0))
    if not isinstance(result.transform, str):
        arrays["transform"] = result.transform
    return {name: np.asarray(array) for name, array in arrays.items()}


def assert_holds(found, expected):
    for name, array in expected.items():
        assert (found[name].shape, found[name].dtype) == (array.shape, array.dtype), name
        np.testing.assert_allclose(found[name], array, atol=1e-6 * np.abs(array).max())


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("file", "load"), [("usv.MAT", scipy.io.loadmat), ("usv.npz", np.load)])
def test_a_mat_or_npz_has_the_tensors_under_their_names(name, file, load, tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.io.writers.bundles.PIECE_NUMBERS", 17)
    result = Case.of(name).result
    report = stpdask.factors(result, tmp_path / file, term=0)
    found = dict(load(tmp_path / file))
    assert_holds(found, expected_arrays(result))
    assert tuple(found["source_shape"].ravel()) == result.shape and tuple(found["block"].ravel()) == (2, 3)
    assert [(path.name, path.stat().st_size) for path in tmp_path.iterdir()] == [(file, report.written_bytes)]


@pytest.mark.parametrize("name", KINDS)
def test_a_large_mat_is_version_7_3(name, tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.io.writers.bundles.CLASSIC_BYTES", 100)
    monkeypatch.setattr("stpdask.io.writers.bundles.PIECE_NUMBERS", 17)
    result, path = Case.of(name).result, tmp_path / "usv.mat"
    assert stpdask.factors(result, path, term=0).format == "MATLAB 7.3"
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as root:
        assert root["S"].attrs["MATLAB_class"] == (b"single" if name == "uint8" else b"double")
        found = {key: dataset[()].T for key, dataset in root.items()}
    found = {key: one["real"] + 1j * one["imag"] if one.dtype.names else one for key, one in found.items()}
    assert_holds(found, expected_arrays(result))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("full_matrices", [False, True])
@pytest.mark.filterwarnings("error")
def test_xarray_opens_the_zarr_group(name, full_matrices, tmp_path):
    result = Case.of(name).result
    stpdask.factors(result, tmp_path / "usv", term=0, full_matrices=full_matrices)
    dataset = xarray.open_zarr(tmp_path / "usv")
    assert_holds(dataset, expected_arrays(result, full_matrices=full_matrices))
    assert (tuple(dataset.source_shape), dataset.source_axes) == (result.shape, result.axes)
    np.testing.assert_array_equal(stpdask.read(tmp_path / "usv" / "V").data, dataset.V)


def test_the_group_has_the_units_and_can_be_replaced(tmp_path):
    field = xarray.DataArray(noise((3, 8, 8)), dims=("time", "lat", "lon"), attrs={"units": "K"})
    for transform in ("pca", "dft"):
        result = stpdask.decompose(field, block=2, rank=2, transform=transform)
        stpdask.factors(result, tmp_path / "usv.zarr", overwrite=True)
    dataset = xarray.open_zarr(tmp_path / "usv.zarr")
    assert set(dataset) == {"U", "S", "V", "sigma"} and dataset.U.dims == ("u_row", "u_column", "slice")
    assert dataset.units == dataset.S.units == dataset.sigma.units == "K" and "units" not in dataset.U.attrs


def test_a_mat_is_written_a_piece_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.plan.export.TILE_SAMPLES", 2**16)
    result = stpdask.decompose(noise((768, 768, 3)), block=16, rank=2)
    options = {"full_matrices": True, "workers": 1, "overwrite": True}
    report, peak = traced(lambda: stpdask.factors(result, tmp_path / "a.mat", **options))
    s = scipy.io.loadmat(tmp_path / "a.mat")["S"]
    assert peak < 0.7 * s.nbytes and report.written_bytes < 0.05 * s.nbytes
    np.testing.assert_allclose(s, result.factors(full_matrices=True)[1], atol=1e-9)


def test_the_command_writes_a_file_and_replaces_none_unasked(tmp_path, cli):
    result = Case.of("dft", tmp_path / "a.stp.zarr").result
    (out := tmp_path / "usv.mat").write_bytes(b"mine")
    one_line(cli("factors", result.store, out), 2, "usv.mat", "--overwrite")
    assert out.read_bytes() == b"mine"
    stpdask.factors(result, out, overwrite=True)
    assert_holds(scipy.io.loadmat(out), expected_arrays(result))
    (tmp_path / "folder.npz").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        stpdask.factors(result, tmp_path / "folder.npz", overwrite=True)


@pytest.mark.parametrize("kind", ["npz", "mat", "mat 7.3"])
def test_a_mat_or_npz_says_what_its_numbers_mean(kind, tmp_path, monkeypatch):
    attributes = {"units": "°C", "scale_factor": 0.1, "add_offset": 3.0}
    field = xarray.DataArray(noise((3, 8, 8)), dims=("time", "lat", "lon"), attrs=attributes)
    if kind == "mat 7.3":
        monkeypatch.setattr("stpdask.io.writers.bundles.CLASSIC_BYTES", 100)
    path = tmp_path / f"usv.{kind[:3]}"
    stpdask.factors(stpdask.decompose(field, block=2, rank=2, transform="dct"), path)
    if kind == "mat 7.3":
        with h5py.File(path) as root:
            found = {name: one[()] for name, one in root.items()}
            for name in (name for name in root if root[name].attrs["MATLAB_class"] == b"char"):
                found[name] = np.array(found[name].tobytes().decode("utf-16-le"))
    else:
        found = dict(np.load(path)) if kind == "npz" else scipy.io.loadmat(path)
    expected = {"transform_name": "dct", "source_axes": "TYX", "term": 0, "units": "°C"}
    expected |= {"source_scale": 0.1, "source_offset": 3.0}
    assert {name: found[name].item() for name in expected} == expected
