import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stpdask.kernels.stp.convergence import Goal
from stpdask.kernels.stp.in_memory import InMemory
from stpdask.kernels.stp.lowrank import truncated_svd
from tests.pictures import noise

SPECTRA = {
    "noise": lambda n: np.linspace(2, 1, n),
    "picture": lambda n: 1 / np.arange(1, n + 1),
    "graded": lambda n: 0.5 ** np.arange(n),
    "bright": lambda n: np.r_[1e5, np.linspace(2, 1, n - 1)],
    "rank 3": lambda n: 1.0 * (np.arange(n) < 3),
    "equal": np.ones,
    "zero": np.zeros,
}
STRUCTURED = {
    "constant": lambda shape: np.full(shape, 255.0),
    "one entry": lambda shape: np.pad([[7.0]], [(n // 2, n - n // 2 - 1) for n in shape]),
    "stripes": lambda shape: np.indices(shape)[0] % 2 * 1.0,
}


def matrix(kind, shape, dtype, seed):
    complex_ = np.dtype(dtype).kind == "c"
    if kind in STRUCTURED:
        return STRUCTURED[kind](shape).astype(dtype)
    u, v = (np.linalg.qr(noise((n, min(shape)), seed + n, complex_)).Q for n in shape)
    return (u * SPECTRA[kind](min(shape)) @ v.conj().T).astype(dtype)


def whole(chunked):
    return chunked.part(slice(0, chunked.shape[0])).astype(complex)


def solve(b, rank, widest=4096, tolerance=None):
    """The solver's values and LAPACK's, once the factors are known to be what they claim."""
    true = np.linalg.svd(b.astype(complex), compute_uv=False)
    watched = rank if tolerance else (rank + 1) // 2
    goal = Goal(rank, float(true @ true), 0, (0,), watched, widest, tolerance)
    found = truncated_svd(InMemory().hold(b), goal)
    u, v, eps = whole(found.u), whole(found.v), np.finfo(b.dtype).eps
    for vectors in (u, v):
        assert_allclose(vectors.conj().T @ vectors, np.eye(rank), atol=max(200 * eps, 1e-11))
    peaks = u[np.abs(u).argmax(axis=0), range(rank)]
    assert ((np.abs(np.angle(peaks)) < 1e-5) | (np.sort(np.abs(u), axis=0)[-2] > 0.9999 * abs(peaks))).all()
    assert (np.diff(found.sigma) <= 0).all() and not found.doubt
    error, rounding = np.linalg.norm(b - u * found.sigma @ v.conj().T), 1000 * eps * np.linalg.norm(true)
    assert found.tail**0.5 == pytest.approx(error, rel=1e-3, abs=rounding)
    assert error <= 1.01 * np.linalg.norm(true[rank:]) + rounding
    return found.sigma, true[:rank]


@settings(deadline=None, max_examples=80)
@given(
    kind=st.sampled_from([*SPECTRA, *STRUCTURED]),
    shape=st.tuples(st.integers(2, 260), st.integers(2, 260)),
    dtype=st.sampled_from(["float32", "complex64", "float64", "complex128"]),
    share=st.sampled_from([0.01, 0.1, 0.25, 0.5, 1]),
    widest=st.sampled_from([80, 4096]),
    seed=st.integers(0, 9),
)
def test_any_matrix_at_any_rank(kind, shape, dtype, share, widest, seed):
    """At the narrower `widest`, high ranks are found in stages, and joined by Jacobi rotations."""
    rank = max(1, int(share * min(shape)))
    sigma, true = solve(matrix(kind, shape, dtype, seed), rank, widest)
    half = (rank + 1) // 2
    assert_allclose(sigma[:half], true[:half], rtol=0.01, atol=100 * np.finfo(dtype).eps * true[0])


@pytest.mark.parametrize("kind", ["noise", "picture", "bright"])
@pytest.mark.parametrize(("rank", "widest"), [(1, 4096), (20, 4096), (60, 128)])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_a_tolerance_holds_for_every_value(kind, rank, widest, tolerance):
    sigma, true = solve(matrix(kind, (300, 330), "float64", 0), rank, widest, tolerance)
    assert_allclose(sigma, true, rtol=tolerance)


@pytest.mark.parametrize(
    ("values", "rank", "tolerance"),
    [
        (np.r_[1.2, np.ones(899)], 1, None),
        (np.r_[1.04, np.ones(899)], 10, None),
        (np.r_[1.1, np.linspace(1.02, 0.98, 899)], 4, None),
        (np.r_[1.04, np.ones(500), np.linspace(0.9, 0, 399)], 4, None),
        (np.r_[1.0001, np.ones(500), np.linspace(0.9, 0, 399)], 2, 1e-6),
        (np.r_[[1.05] * 50, [1] * 30, [0] * 400], 50, None),
    ],
)
def test_a_value_above_a_plateau_is_found(values, rank, tolerance):
    sigma, true = solve(np.diag(values), rank, tolerance=tolerance)
    assert sigma[0] == pytest.approx(true[0], rel=tolerance or 0.01)


@pytest.mark.parametrize("pedestal", [300, 600, 680, 760, 840])
@pytest.mark.parametrize("widest", [128, 4096])
def test_noise_on_a_pedestal_where_single_precision_nearly_does(pedestal, widest):
    b = (noise((400, 400)) + pedestal).astype("float32")
    true = np.linalg.svd(b.astype(float), compute_uv=False)
    goal = Goal(60, float(true @ true), float(true @ true), (0,), 30, widest)
    assert_allclose(truncated_svd(InMemory().hold(b), goal).sigma[:30], true[:30], rtol=0.01)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_qr_fills_dependent_columns_and_respects_a_basis(dtype):
    home, columns = InMemory(), noise((5000, 6), 0, dtype == "complex128")
    basis = np.linalg.qr(columns[:, :2]).Q.astype(dtype)
    tall = np.column_stack([columns, columns[:, 3], 0 * columns[:, 0], 1e-4 * columns[::-1, 0]]).astype(dtype)
    q, r = home.hold(tall).qr([home.hold(basis)])
    both, eps = np.hstack([basis, whole(q)]), np.finfo(dtype).eps
    assert_allclose(both.conj().T @ both, np.eye(11), atol=100 * eps)
    assert_allclose(both @ r, tall, atol=100 * eps)
    assert not np.tril(r[2:], -1).any()
