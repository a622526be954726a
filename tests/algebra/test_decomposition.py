import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stpdask
from stpdask import InputError
from stpdask.algebra import conj_transpose, nearest_kronecker, stp, stp_svd
from tests import paper
from tests.algebra.lazy import Source, chunks_of, forbid, peak_bytes
from tests.pictures import noise, photograph


def same_factors(found, expected, tolerance=1e-9):
    for ours, theirs in zip(dask.compute(*found, scheduler="sync"), expected, strict=True):
        assert_allclose(ours, np.asarray(theirs), atol=tolerance, rtol=0, strict=True)


CASES = [
    ((24, 30, 3), False, (4, 6), 3),
    ((24, 30, 4), False, (4, 5), [5, 2, 0, 2]),
    ((24, 30, 4), True, (4, 5), [1, 4, 0, 3]),
    ((23, 31, 2), False, (4, 6), "full"),
    ((12, 10, 5), False, (1, 1), 4),
    ((24, 30, 1), False, (2, 3), 3),
    ((25, 30), False, (4, 6), 3),
    ((24, 30), True, (4, 6), "full"),
]


@pytest.mark.parametrize(("shape", "complex_", "block", "rank"), CASES)
def test_decompose_gives_the_factors_of_algorithm_4(shape, complex_, block, rank):
    a = noise(shape, 0, complex_)
    result = stpdask.decompose(a, block=block, rank=rank, solver="exact")
    u, s, v = factors = stp_svd(a, block, rank)
    assert all(type(factor) is np.ndarray for factor in factors)
    same_factors(result.factors(), factors)

    model = np.atleast_3d(stp(stp(u, s), conj_transpose(v)))[: shape[0], : shape[1]]
    assert_allclose(model, paper.stp_svd(np.atleast_3d(a), block, result.block_rank).model, atol=1e-10)


def test_the_default_solver_is_within_a_percent_of_algorithm_4_on_a_photograph():
    picture = photograph()
    u, s, v = stp_svd(picture, 4, 20)
    error = np.linalg.norm(picture - stp(stp(u, s), conj_transpose(v))) / np.linalg.norm(picture)
    assert stpdask.decompose(picture, block=4, rank=20).model_error == pytest.approx(error, rel=0.01)


@settings(max_examples=10)
@given(
    st.sampled_from(CASES),
    st.tuples(st.integers(5, 30), st.integers(5, 30), st.integers(1, 4)),
    st.sampled_from(["6kB", "128MiB"]),
)
def test_a_dask_array_gives_the_same_factors_lazily(case, chunks, size):
    shape, complex_, block, rank = case
    a = noise(shape, 0, complex_)
    with chunks_of(size), dask.config.set(scheduler=forbid):
        factors = stp_svd(da.from_array(a, chunks[: a.ndim]), block, rank)
    assert all(isinstance(factor, da.Array) for factor in factors)
    same_factors(factors, stp_svd(a, block, rank))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_empty_fourier_slices_have_orthonormal_factors(wrap):
    grey = np.repeat(noise((8, 12, 1)), 4, axis=2)
    u, s, v = dask.compute(*stp_svd(wrap(grey), 1, "full"))
    assert stpdask.algebra.is_unitary(u)
    assert_allclose(stp(stp(u, s), conj_transpose(v)), grey, atol=1e-10)


@pytest.mark.parametrize(
    "prepare",
    [lambda a: a, lambda a: (a[::-1] / 2).rechunk((512, 128, 3))],
    ids=["plain", "sliced and rechunked"],
)
def test_the_input_is_read_twice_and_not_held(prepare):
    source = Source((2048, 2048, 3))
    a = prepare(source.lazy((256, 256, 3)))
    with chunks_of("4MiB"):
        factors = stp_svd(a, 8, 3)
    assert source.reads == 0
    assert peak_bytes(*factors) < a.nbytes / 3
    assert source.reads == 2


@pytest.mark.parametrize("block", [8, 128])
def test_nearest_kronecker_reads_twice_and_does_not_hold_its_input(block):
    source = Source((4096, 4096))
    a = source.lazy(512)
    with chunks_of("4MiB"):
        factors = nearest_kronecker(a, block)
    # At block 128 the Gram matrix would take 2 GB.
    assert peak_bytes(*factors) < a.nbytes / 3
    assert source.reads == 2


@pytest.mark.parametrize("complex_", [False, True])
def test_a_sketch_of_large_blocks_loses_almost_nothing(complex_):
    picture = photograph(480, 480).astype(float)
    a = picture[..., 0] + 1j * picture[::-1, :, 1] if complex_ else picture[..., 0]
    with chunks_of("200kB"):
        b, c = dask.compute(*nearest_kronecker(da.from_array(a, 100), 40), scheduler="sync")
    best = np.linalg.norm(a - np.kron(*nearest_kronecker(a, 40)))
    assert np.linalg.norm(a - np.kron(b, c)) == pytest.approx(best, rel=1e-6)


def test_the_second_read_keeps_the_annotations_of_the_first():
    with dask.annotate(retries=3):
        a = da.ones((8, 8), chunks=4)
    graph = stp_svd(a, 2, 1)[0].dask
    assert sum(layer.annotations == {"retries": 3} for layer in graph.layers.values()) == 2


@pytest.mark.slow
def test_persisted_and_shuffled_input_on_a_client():
    from distributed import Client

    a = noise((24, 30, 3))
    lazy = da.from_array(a, (12, 10, 1))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **local), chunks_of("6kB"):
        for given_ in (lazy.persist(), lazy.rechunk((8, 30, 3), method="p2p")):
            same_factors(dask.compute(*stp_svd(given_, (4, 6), 3)), stp_svd(a, (4, 6), 3))


@pytest.mark.parametrize(
    ("a", "block", "rank", "words"),
    [
        (np.ones(8), 2, 1, "order 2 or 3"),
        (np.ones((0, 8)), 2, 1, "not 0"),
        (da.ones((8, 8))[da.ones(8) > 0], 2, 1, "known"),
        (np.ones((8, 8)), 0, 1, "block 0"),
        (np.ones((8, 8)), 2, 1.5, "whole number"),
        (np.ones((8, 8)), 2, 5, "above the smaller side"),
        (np.ones((8, 8, 3)), 2, [2, 1], "one for each"),
        (np.ones((8, 8, 3)), 2, [2, 2, 1], "1 and 2 are conjugates"),
        (np.full((8, 8), np.nan), 2, 1, "NaN"),
        (da.full((8, 8), np.inf), 2, 1, "infinity"),
    ],
)
def test_bad_input_is_refused(a, block, rank, words):
    with pytest.raises(InputError, match=words):
        dask.compute(stp_svd(a, block, rank))
