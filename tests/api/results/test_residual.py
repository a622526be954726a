"""`residual`, and `reconstruct` with `chunks` and `rounded`."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray

import stpdask
from stpdask import InputError, StpdaskWarning
from tests.api.results.cases import Case
from tests.pictures import noise, photograph, unrounded
from tests.system import ROOT, traced


def test_the_residual_is_the_source_less_the_unrounded_model(case):
    result, holes = case.result, case.tensor(case.holes)
    model = unrounded(result) if case.source.dtype.kind == "c" else unrounded(result).real
    model = np.where(holes, np.nan, model)
    np.testing.assert_allclose(case.tensor(result.reconstruct(rounded=False)), model, **case.close)
    for source in (case.source, da.from_array(case.source, chunks=7, asarray=False)):
        residual = result.residual(source).compute()
        assert residual.shape == case.source.shape
        np.testing.assert_allclose(case.tensor(residual), case.tensor(case.data) - model, **case.close)
    known = np.linalg.norm(case.data[~case.holes])
    assert np.linalg.norm(residual[~case.holes]) / known == pytest.approx(result.model_error, rel=1e-4)


def test_unrounded_values_are_not_clipped_and_may_be_downsampled():
    picture = np.where(photograph(64, 64) > 100, 255, 0).astype("u1")
    result = stpdask.decompose(picture, block=2, rank=4)
    values = result.reconstruct(rounded=False).compute()
    assert values.dtype == np.float32 and values.min() < -1 and values.max() > 256
    small = result.reconstruct("8:40,16:64", slices=1, downsample=4, rounded=False)
    np.testing.assert_allclose(
        small[..., 0], values[8:40, 16:, 1].reshape(8, 4, 12, 4).mean((1, 3)), atol=1e-3
    )


@pytest.mark.parametrize("name", ["compress-stack", "lapped-stack", "lapped-picture", "lapped-exact"])
def test_a_compressed_store_has_a_residual_too(name):
    result = stpdask.open(ROOT / "tests" / "fixtures" / f"{name}.stp.zarr")
    pixels = result.reconstruct().compute()
    residual = result.residual(pixels).compute()
    # The least pixels may be nodata, and the next may have been clipped.
    inside = np.isfinite(residual) & (pixels > np.nanmin(pixels) + 1) & (pixels < np.nanmax(pixels))
    assert inside.mean() > 0.3 and np.abs(residual[inside]).max() <= 0.5001


def test_chunks_are_decoded_as_they_are_asked_for():
    result = Case.of("dftn").result
    whole = result.reconstruct().compute()
    for chunks in [(2, 5, -1, 3), {1: 7}, 8, "auto", ((1, 2), (5, 7), (18,), (1, 3))]:
        array = result.reconstruct(chunks=chunks)
        assert array.chunks == da.empty(whole.shape, chunks=chunks).chunks
        assert len(array.dask) <= array.npartitions + 1
        np.testing.assert_allclose(array, whole, atol=1e-12)
    for chunks in [(5, 5), 0, -3, "some", ((1, 1), (12,), (18,), (4,))]:
        with pytest.raises(InputError, match="do not suit 3 x 12 x 18 x 4"):
            result.reconstruct(chunks=chunks)


def test_a_lazy_source_is_computed_once_and_never_held(monkeypatch):
    monkeypatch.setattr("stpdask.passes.residual.CHUNK_BYTES", 2**20)
    frame, made = photograph(256, 256)[..., 0], []

    def make(block_id=None):
        made.append(block_id)
        return frame[None].copy()

    film = da.map_blocks(make, chunks=((1,) * 120, 256, 256), meta=np.empty((0, 0, 0), "u1"))
    result = stpdask.decompose(np.broadcast_to(frame, film.shape), axes="TYX", block=8, rank=[8] + [0] * 119)
    residual = result.residual(film)
    assert not made and residual.chunksize == (4, 256, 256)
    with dask.config.set(scheduler="synchronous"):
        energy, peak = traced((residual**2).sum().compute)
    assert len(made) == 2 * 120 and peak < residual.nbytes / 2
    assert np.sqrt(energy / 120) / np.linalg.norm(frame) == pytest.approx(result.model_error, rel=1e-3)


def test_large_chunks_of_a_source_are_cut(monkeypatch):
    monkeypatch.setattr("stpdask.passes.residual.CHUNK_BYTES", 2**17)
    picture = photograph(200, 300)
    result = stpdask.decompose(picture, block=4, rank=3)
    residual = result.residual(da.from_array(picture, chunks=-1))
    assert residual.chunksize == (100, 75, 3)
    np.testing.assert_allclose(residual, result.residual(picture), atol=1e-3)


def test_a_file_is_read_as_it_was_and_unpacked_values_get_a_warning(tmp_path):
    field = xarray.DataArray(noise((3, 12, 16)) + 280, dims=("time", "lat", "lon"))
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32768}
    xarray.Dataset({"p": field * 2, "t": field}).to_netcdf(path := tmp_path / "a.nc", encoding={"t": packing})
    result = stpdask.decompose(path, variable="t", block=1, rank="full")
    assert np.abs(result.residual(path)).max() < 0.01
    with pytest.warns(StpdaskWarning, match="before their scale and offset"):
        result.residual(field)
    with pytest.raises(InputError, match="give the source that the store was made from"):
        result.residual(np.zeros((3, 12, 15)))


def test_a_square_source_is_matched_by_the_names_of_its_dimensions():
    field = xarray.DataArray(noise((12, 12)), dims=("lat", "lon"))
    result = stpdask.decompose(field, block=2, rank=2)
    np.testing.assert_allclose(result.residual(field.T), result.residual(field).T)


def test_arrays_that_differ_never_share_a_name(tmp_path):
    """Dask would compute one of them for both."""
    case = Case.of("uint8", tmp_path / "a")
    arrays = []
    for result in (case.result, case.result.truncate(2), case.result.truncate(1)):
        arrays += [result.reconstruct(), result.reconstruct(rounded=False), result.reconstruct(chunks=5)]
        arrays += [result.residual(case.source), result.residual(case.source // 2), result.kronecker()[0]]
        arrays += [result.components(k)[side] for k in range(3) for side in (0, 2)]
    assert len({array.name for array in arrays}) == len(arrays)
