"""Dask's habits: chunks near ``array.chunk-size``, graphs that grow as the data do, and xarray."""

import math

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stpdask import InputError, algebra
from stpdask.algebra import conj_transpose, stp
from tests.algebra.lazy import Source, chunks_of, peak_bytes
from tests.pictures import noise

LIMIT = 128 * 2**20


def chunk_bytes(array):
    return math.prod(array.chunksize) * array.dtype.itemsize


def tasks(array):
    return len(array.dask.cull(set(dask.core.flatten(array.__dask_keys__()))))


def rebuilt(a):
    """U ⋉ S ⋉ Vᴴ at block 8 and rank 200, of factors that are each one chunk."""
    u, v = (da.ones((side // 8, 200, 3), dtype="f4", chunks=-1) for side in a.shape[:2])
    return stp(stp(u, da.ones((1600, 1600, 3), dtype="f4", chunks=-1)), conj_transpose(v))


LARGE = {
    "U S Vᴴ": rebuilt,
    "Uᴴ A": lambda a: stp(da.ones((200, a.shape[0] // 8, 3), chunks=-1), a),
    "A times a small one": lambda a: stp(a, np.ones((1, 1, 3))),
    "kron(A, small)": lambda a: algebra.kron(a, np.ones((3, 3))),
    "kron(small, A)": lambda a: algebra.kron(np.ones((3, 3)), a),
    "unfold": algebra.unfold,
    "fold": lambda a: algebra.fold(a[..., 0].astype(complex), 2),
    "circ": algebra.circ,
    "transpose": lambda a: conj_transpose(a, np.fft.fft(np.eye(3), norm="ortho")),
    "B of block 8": lambda a: algebra.nearest_kronecker(a[..., 0], 8)[0],
    "B of block 256": lambda a: algebra.nearest_kronecker(a[..., 0], 256)[0],
    "S": lambda a: algebra.stp_svd(a, 64, 200)[1],
}


@pytest.mark.parametrize("name", LARGE)
def test_a_gigapixel_has_bounded_chunks_and_a_linear_graph(name):
    small, large = (LARGE[name](da.ones((side, side, 3), dtype="u1", chunks=4096)) for side in (2**14, 2**15))
    assert chunk_bytes(large) <= LIMIT
    assert tasks(large) < 15_000
    assert tasks(large) <= 5 * tasks(small)


def test_rearrange_has_bounded_chunks():
    for shape, block in [((2**15, 2**15), 256), ((2**22, 1024), 64)]:
        assert chunk_bytes(algebra.rearrange(da.ones(shape, chunks=2048), block)) <= LIMIT


def test_circ_of_many_small_slices_has_few_tasks():
    assert tasks(algebra.circ(da.ones((4, 4, 1000), chunks=(4, 4, 100)))) < 100


def test_neither_the_product_of_the_factors_nor_its_first_half_is_held():
    u, s, v = (da.from_array(noise(shape)) for shape in [(512, 12, 3), (192, 96, 3), (16, 12, 3)])
    with chunks_of("1MiB"):
        u_s = stp(u, s)
        total = algebra.norm(stp(u_s, conj_transpose(v)))
    assert peak_bytes(total) < u_s.nbytes / 2


def test_a_small_operand_is_not_cut_so_that_the_large_one_is_used_once():
    u_s = da.ones((2**15, 1600, 3), chunks=(1024, -1, -1))
    assert stp(u_s, da.ones((200, 4096, 3), chunks=1024)).numblocks[1] == 1


def test_narrow_chunks_are_split_before_they_are_widened():
    pixels = da.ones((2048, 2048), dtype="u1", chunks=1024)
    with chunks_of("1MiB"):
        results = algebra.norm(pixels), stp(pixels, np.ones((2048, 1)))
    assert peak_bytes(*results) < 8 * pixels.nbytes / 2


def test_a_product_slice_by_slice_reads_only_the_slices_that_are_asked_for():
    source = Source((8, 8, 5))
    stp(source.lazy((8, 8, 1)), np.ones((4, 2, 5)), "identity")[..., 0].compute()
    assert source.reads == 1 / 5


def every_function(a, b):
    """The results for a 12 x 12 x 3 tensor and a smaller one."""
    matrix = a[:, :, 0]
    return [
        stp(a, b),
        stp(b, a, "dct"),
        stp(a, b, "identity"),
        stp(matrix, b[:, :, 0]),
        stp(matrix[0], b[:, 0, 0]),
        algebra.t_product(a, a),
        algebra.transpose(a),
        conj_transpose(a, np.fft.fft(np.eye(3), norm="ortho")),
        conj_transpose(matrix),
        algebra.kron(a[:3, :2], b),
        algebra.kron(b[:2, :2, 0], a),
        algebra.unfold(a),
        algebra.fold(matrix, 2),
        algebra.circ(a),
        algebra.circ(b[:2, 0, 0]),
        algebra.circ_inverse(matrix, 3),
        algebra.rearrange(matrix, (2, 3)),
        *algebra.nearest_kronecker(matrix, (2, 3)),
        *algebra.stp_svd(a, (2, 3), 2),
        algebra.norm(a),
        algebra.is_unitary(a),
        algebra.is_f_diagonal(a),
    ]


def same_results(found, expected):
    for ours, theirs in zip(dask.compute(*found, scheduler="sync"), expected, strict=True):
        assert_allclose(np.asarray(ours), theirs, atol=1e-9, strict=True)


@settings(max_examples=4)
@given(st.tuples(st.integers(5, 12), st.integers(5, 12), st.integers(1, 3)), st.sampled_from([3, 8, 24]))
def test_small_chunks_change_no_result(chunks, rows):
    a, b = noise((12, 12, 3), 0, True), noise((rows, 2, 3), 1)
    with chunks_of("3kB"), dask.config.set(scheduler="sync"):
        found = every_function(da.from_array(a, chunks), da.from_array(b, 5))
    same_results(found, every_function(a, b))


def test_a_slice_that_is_larger_than_a_chunk_is_folded_and_rearranged_in_parts():
    a = noise((24, 6, 2))
    lazy = da.from_array(a, (10, 4, 2))
    with chunks_of("200B"):
        found = [algebra.unfold(lazy), algebra.fold(lazy[..., 0], 2), algebra.rearrange(lazy[..., 0], 2)]
    assert all(chunk_bytes(array) <= 200 for array in found)
    same_results(found, [algebra.unfold(a), algebra.fold(a[..., 0], 2), algebra.rearrange(a[..., 0], 2)])


def test_the_checks_hold_across_chunks():
    unit = da.from_array(algebra.identity(12, 3, "dct"), 5)
    blocks = da.from_array(np.kron(np.eye(4), np.ones((3, 2))), 5)
    with chunks_of("400B"):
        assert algebra.is_unitary(unit[:, ::-1], "dct")
        assert algebra.is_f_diagonal(blocks, (3, 2))
        assert not algebra.is_f_diagonal(blocks, (2, 2))


def test_arrays_of_unknown_or_no_length_still_work():
    a = noise((6, 4))
    lazy = da.from_array(a, 2)
    chosen = lazy[lazy[:, 0] > 0]
    expected = a[a[:, 0] > 0]
    found = [algebra.norm(chosen), stp(chosen, a.T), stp(lazy[:0], a.T)]
    same_results(found, [np.linalg.norm(expected), expected @ a.T, a[:0] @ a.T])


@pytest.mark.parametrize("chunked", [False, True])
def test_every_function_takes_a_data_array(chunked):
    a, b = noise((12, 12, 3)), noise((4, 2, 3), 1)
    labelled = [xr.DataArray(x, dims=("y", "x", "band")) for x in (a, b)]
    if chunked:
        labelled = [x.chunk(6) for x in labelled]
    same_results(every_function(*labelled), every_function(a, b))
    assert isinstance(algebra.stp_svd(labelled[0], 2, 2)[0], da.Array) == chunked


def test_what_a_data_array_gives():
    matrix = xr.DataArray(noise((4, 4)), dims=("y", "x"))
    assert isinstance(stp(matrix, matrix), da.Array)
    assert conj_transpose(matrix).dims == ("x", "y")
    assert algebra.circ_inverse(matrix, 2).dims == ("y", "x")
    assert algebra.norm(matrix).dims == ()
    with pytest.raises(InputError, match="not a Dataset"):
        algebra.norm(matrix.to_dataset(name="a"))
