import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stpdask
from stpdask import algebra
from tests import paper
from tests.pictures import noise, unrounded


def close(a, b):
    assert_allclose(a, b, atol=1e-10, rtol=0)


def assert_matches(result, expected, ranks):
    close(np.atleast_3d(result.reconstruct()), expected.model)
    close(result.model_error, expected.error)
    close(result.error_bound, expected.bound)
    for term, sigmas in enumerate(expected.sigmas):
        kept = np.where(np.arange(sigmas.shape[1]) < np.array(ranks)[:, None], sigmas, 0)
        close(result.singular_values(term), kept[:, : max(ranks)])


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("slices", [1, 2, 3, 4, 7])
@pytest.mark.parametrize(("block", "rank"), [((4, 6), 3), ((4, 6), "full"), ((1, 1), 5), ((1, 1), "full")])
def test_algorithms_1_to_4_and_the_t_svd(block, rank, slices, complex_):
    a = noise((24, 30, slices), slices, complex_)
    ranks = [min(24 // block[0], 30 // block[1]) if rank == "full" else rank] * slices
    result = stpdask.decompose(a[..., 0] if slices == 1 else a, block=block, rank=rank, solver="exact")
    expected = paper.stp_svd(a, block, ranks)
    assert_matches(result, expected, ranks)
    close(result.kronecker_error, expected.kronecker_error)
    close(np.hypot(result.kronecker_error, result.truncation_error), expected.error)
    assert result.block_rank == ranks

    u, s, v = (np.atleast_3d(factor.compute()) for factor in result.factors())
    assert all(np.iscomplexobj(factor) == complex_ for factor in (u, s, v))
    close(paper.stp(paper.stp(u, s), algebra.conj_transpose(v)), expected.model)
    assert algebra.is_f_diagonal(s, block)
    for vectors in (u, v):
        close(algebra.t_product(algebra.conj_transpose(vectors), vectors), algebra.identity(ranks[0], slices))


@given(
    st.tuples(st.integers(9, 40), st.integers(9, 40), st.integers(1, 6)),
    st.tuples(st.integers(1, 4), st.integers(2, 4)),
    st.tuples(st.integers(3, 40), st.integers(3, 40), st.integers(1, 6)),
    st.sampled_from(["dft", "dct", "pca"]),
    st.integers(1, 2),
    st.booleans(),
)
def test_any_sides_chunks_transform_and_terms(shape, block, chunks, transform, terms, complex_):
    a = noise(shape, 1, complex_)
    options = {"block": block, "rank": 2, "terms": terms, "transform": transform, "solver": "exact"}
    result = stpdask.decompose(da.from_array(a, chunks), **options)
    expected = paper.stp_svd(a, block, [2] * shape[2], terms, transform)
    assert_matches(result, expected, [2] * shape[2])
    close(result.kronecker_error, min(expected.kronecker_error, expected.error))
    close(unrounded(result), expected.model)


@pytest.mark.parametrize("chunks", [(600, 700, 3), (100, 700, 1), (130, 90, 2)])
def test_many_tiles_through_a_store(tmp_path, chunks):
    a = noise((600, 700, 3))
    zarr.create_array(tmp_path / "a.zarr", data=a, chunks=chunks)
    result = stpdask.decompose(tmp_path / "a.zarr", tmp_path / "s", block=(7, 9), rank=6, solver="exact")
    assert result.info().passes["project"]["tasks"] > 1
    assert_matches(result, paper.stp_svd(a, (7, 9), [6] * 3), [6] * 3)


@pytest.mark.parametrize(("slices", "transform"), [(130, "dft"), (131, "dft"), (130, "dct")])
def test_long_tubes_take_the_fast_transform(slices, transform):
    a = noise((12, 12, slices))
    result = stpdask.decompose(a, block=3, rank=2, transform=transform, solver="exact")
    assert_matches(result, paper.stp_svd(a, (3, 3), [2] * slices, 1, transform), [2] * slices)


@pytest.mark.parametrize(("complex_", "ranks"), [(False, [5, 2, 0, 2]), (True, [1, 4, 0, 3])])
def test_a_rank_for_each_slice(complex_, ranks):
    a = noise((24, 30, 4), 0, complex_)
    result = stpdask.decompose(a, block=(4, 5), rank=ranks, solver="exact")
    expected = paper.stp_svd(a, (4, 5), ranks)
    close(result.reconstruct(), expected.model)
    close(unrounded(result), expected.model)
    close(result.model_error, expected.error)
    assert result.block_rank == ranks
    assert result.storage == sum(13 * rank + 20 for rank in ranks if rank)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("rank", ["full", 3, [4, 0, 0]])
def test_full_matrices_are_the_unitary_ones_of_theorem_4_2(rank, complex_):
    result = stpdask.decompose(noise((600, 15, 3), 0, complex_), block=(2, 3), rank=rank, solver="exact")
    u, s, v = (factor.compute() for factor in result.factors(full_matrices=True))
    assert (u.shape, s.shape, v.shape) == ((300, 300, 3), (600, 15, 3), (5, 5, 3))
    assert algebra.is_unitary(u, tolerance=1e-10)
    assert algebra.is_unitary(v, tolerance=1e-10)
    close(algebra.stp(algebra.stp(u, s), algebra.conj_transpose(v)), result.reconstruct())


def test_the_sign_convention():
    result = stpdask.decompose(noise((24, 30, 3), 0, True), block=(4, 6), rank=3, solver="exact")
    u, s, _ = (np.fft.fft(factor.compute()) for factor in result.factors())
    largest = np.take_along_axis(u, np.abs(u).argmax(axis=0)[None], axis=0)
    close(largest, np.abs(largest))
    c = s[:4, :6].reshape(24, 3) / result.singular_values()[:, 0]
    close(np.linalg.norm(c, axis=0), 1)
    close(c[np.abs(c).argmax(axis=0), range(3)], np.abs(c).max(axis=0))


@pytest.mark.parametrize(
    ("block", "rank", "storage"),
    [
        (1, "full", 2 * 16**3 + 16**2),
        (4, "full", 3 * 16**2 + 64),
        (1, 2, 4 * 16**2 + 32),
        (4, 2, 16**2 + 4 * 64 + 32),
    ],
)
def test_table_3(block, rank, storage):
    result = stpdask.decompose(noise((16, 16, 16)), block=block, rank=rank)
    assert (result.storage, result.cr) == (storage, storage / 16**3)


@pytest.mark.parametrize(
    ("side", "solver", "tolerance"), [(24, "exact", 1e-10), (48, "exact", 1e-10), (24, "auto", 3e-3)]
)
def test_blocks_of_the_square_root_of_the_side(side, solver, tolerance):
    a = np.cumsum(np.cumsum(noise((side * 6, side * 7, 3)), axis=0), axis=1)
    result = stpdask.decompose(a, block=side, rank=3, terms=2, solver=solver)
    assert result.model_error == pytest.approx(
        paper.stp_svd(a, (side, side), [3] * 3, 2).error, rel=tolerance
    )
    assert ("basis-step1" in result.info().passes) == (side == 48 or solver == "auto")
