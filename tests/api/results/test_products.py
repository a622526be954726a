"""`@`, `project` and `linear_operator`, against dense products of the transformed slices."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
from scipy.sparse.linalg import svds

import stpdask
from stpdask import InputError
from tests.api.results.cases import HOLE, Case
from tests.pictures import noise, unrounded

COMPLEX_OPERANDS = {"dft", "dctn", "complex", "real part", "matrix"}


@pytest.fixture
def small_chunks(monkeypatch):
    """Several bands, several strips, and several reads of the factors in a task."""
    monkeypatch.setattr("stpdask.passes.products.product_chunks", _small_chunks)
    monkeypatch.setattr("stpdask.passes.products._band", lambda model, axis, width: 4 * model.block[axis])
    monkeypatch.setattr("stpdask.store.products.PATCH_BYTES", 1)


def _small_chunks(model, axis, columns):
    return 4 * model.block[axis], 3, model.spectrum.slices


def t_product(case, a, b):
    if a.shape[2] == 1:
        return (a[..., 0] @ b[..., 0])[..., None]
    slices = np.einsum("ijk,jqk->iqk", case.along_tubes(a), case.along_tubes(b))
    return case.along_tubes(slices, inverse=True)


@pytest.mark.usefixtures("small_chunks")
def test_the_product_is_the_t_product_of_the_model(case):
    model = unrounded(case.result)
    model = model if case.source.dtype.kind == "c" else model.real
    x = case.like_source(model.shape[1], 5, case.name in COMPLEX_OPERANDS)
    product = case.result @ x
    values = product.compute()
    assert (values.shape, values.dtype) == (product.shape, product.dtype)
    np.testing.assert_allclose(case.tensor(values), t_product(case, model, case.tensor(x)), **case.close)


@pytest.mark.usefixtures("small_chunks")
def test_a_projection_is_the_semi_tensor_product_with_u(case):
    result, term = case.result, case.result.terms - 1
    new = case.like_source(case.tensor(case.source).shape[0], 5, case.name in COMPLEX_OPERANDS)
    u = np.atleast_3d(result.factors(term)[0].compute())
    padded = np.pad(case.tensor(new), ((0, -len(case.tensor(new)) % result.block[0]), (0, 0), (0, 0)), "edge")
    transform = "identity" if u.shape[2] == 1 else result.transform
    expected = stpdask.algebra.stp(stpdask.algebra.conj_transpose(u, transform), padded, transform)
    projection = result.project(new, term)
    values = projection.compute()
    assert (values.shape, values.dtype) == (projection.shape, projection.dtype)
    np.testing.assert_allclose(case.tensor(values), expected, atol=1e-5)


def test_operands_may_be_lazy_labelled_plain_tensors_or_files(tmp_path):
    case = Case.of("dftn")
    result, x, new = case.result, case.like_source(18, 4), case.like_source(12, 7)
    expected = (result @ x).compute()
    assert expected.shape == (3, 12, 4, 4) and expected.dtype == np.float64
    np.testing.assert_allclose(result @ da.from_array(x, chunks=(1, 5, 3, 2)), expected)
    np.testing.assert_allclose(result @ case.tensor(x), case.tensor(expected))
    turned = xarray.DataArray(x, dims=("time", "y", "x", "c")).transpose("x", "time", "c", "y")
    np.testing.assert_allclose(result @ turned, expected.transpose(2, 0, 3, 1))
    np.save(tmp_path / "new.npy", new)
    np.testing.assert_allclose(result.project(tmp_path / "new.npy"), result.project(new))


def test_a_hole_is_never_projected_as_a_number(tmp_path):
    case = Case.of("nodata")
    tifffile.imwrite(tmp_path / "new.tif", case.source, photometric="rgb")
    for new in (case.source, tmp_path / "new.tif"):
        spoilt = np.isnan(case.result.project(new).compute()).any(axis=(0, 2))
        np.testing.assert_array_equal(spoilt, (case.source == HOLE).any(axis=(0, 2)))


@pytest.mark.parametrize("name", ["matrix", "matrix with a phase"])
def test_a_matrix_is_a_linear_operator(name):
    result = Case.of(name).result
    a, operator = result.reconstruct().compute(), result.linear_operator()
    x, y = noise((a.shape[1], 3), 1, True), noise((len(a), 3), 2, True)
    assert (operator.shape, operator.dtype) == (a.shape, a.dtype)
    np.testing.assert_allclose(operator @ x, a @ x)
    np.testing.assert_allclose(operator.H @ y[:, 0], a.conj().T @ y[:, 0])
    np.testing.assert_allclose(result @ x[:, 0], a @ x[:, 0])
    np.testing.assert_allclose(result.project(y[:, 0], 0), result.project(y, 0)[:, 0])
    values = svds(operator, 2, v0=np.ones(min(a.shape)), return_singular_vectors=False)
    np.testing.assert_allclose(sorted(values), np.linalg.svdvals(a)[1::-1])


def test_operands_that_do_not_fit_are_refused():
    result = Case.of("dftn").result
    with pytest.raises(InputError, match=r"is 3 x 12 x 5 x 4 .* needs 3 x 18 x any x 4 with axes TYXC"):
        result @ noise((3, 12, 5, 4))
    with pytest.raises(InputError, match="needs 3 x 12 x any x 4"):
        result.project(noise((4, 12, 5, 3)))
    with pytest.raises(InputError, match="12 slices"):
        result.linear_operator()
    with pytest.raises(InputError, match="choose one with `term`"):
        Case.of("complex").result.project(noise((12, 2, 3)))
