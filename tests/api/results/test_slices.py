"""`kronecker` and `components`."""

import numpy as np
import pytest

import stpdask
from stpdask import InputError
from tests.api.results.cases import Case
from tests.pictures import noise, unrounded


def test_the_kronecker_terms_add_up_to_the_transformed_slices(case):
    result, slices = case.result, 0
    for term in range(result.terms):
        b, c = (np.atleast_3d(np.asarray(factor)) for factor in result.kronecker(term))
        slices = slices + np.dstack([np.kron(b[..., k], c[..., k]) for k in range(b.shape[2])])
    expected = unrounded(result)
    rows, columns, _ = expected.shape
    np.testing.assert_allclose(
        case.along_tubes(slices, inverse=True)[:rows, :columns], expected, **case.close
    )


def test_components_are_the_svd_of_one_b(case):
    result, term = case.result, case.result.terms - 1
    b, c = (np.atleast_3d(np.asarray(factor)) for factor in result.kronecker(term))
    for k in sorted({0, 1, b.shape[2] - 1} & set(range(b.shape[2]))):
        u, sigma, v, block = map(np.asarray, result.components(k, term))
        np.testing.assert_allclose(u * sigma @ v.conj().T, b[..., k], **case.close)
        np.testing.assert_allclose(u.conj().T @ u, np.eye(len(sigma)), atol=1e-5)
        np.testing.assert_array_equal(block, c[..., k])
        np.testing.assert_array_equal(sigma, np.trim_zeros(result.singular_values(term)[k]))


def test_only_what_is_complex_has_a_complex_dtype():
    result = Case.of("dft, zeros, terms").result
    assert [part.dtype.kind for part in result.components(0)] == ["f", "f", "f", "f"]
    assert [part.dtype.kind for part in result.components(3)] == ["c", "f", "c", "c"]
    assert [part.shape for part in result.components(1)] == [(6, 0), (0,), (6, 0), (2, 3)]
    assert [part.dtype.kind for part in Case.of("dctn").result.kronecker()] == ["f", "f"]


def test_b_is_made_in_patches_and_any_part_of_it_alone(monkeypatch):
    result = Case.of("dft").result
    whole = result.kronecker()[0].compute()
    monkeypatch.setattr("stpdask.store.slice_factors.PATCH_BYTES", 2 * result._model.row_bytes)
    np.testing.assert_allclose(result.kronecker()[0][1:6, 3:, 2:], whole[1:6, 3:, 2:], atol=1e-12)


def test_a_slice_or_a_term_that_is_not_there_is_refused():
    result = stpdask.decompose(noise((8, 8, 3)), block=2, rank=2)
    for k in (3, -1, 1.0):
        with pytest.raises(InputError, match="from 0 to 2"):
            result.components(k)
    with pytest.raises(InputError, match="1 Kronecker term"):
        result.kronecker(1)
