import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stpdask import InputError, algebra
from stpdask.algebra import circ, conj_transpose, fold, kron, stp, t_product, transpose, unfold
from tests import paper
from tests.algebra.lazy import forbid
from tests.pictures import noise

sides = st.integers(1, 4)
slices = st.integers(1, 5)
seeds = st.integers(0, 1000)


def close(a, b):
    assert np.shape(a) == np.shape(b)
    assert_allclose(a, b, atol=1e-10)


@given(sides, sides, sides, sides, slices, st.booleans(), st.booleans(), st.booleans())
def test_stp_is_the_papers_in_both_cases(m, p, k, q, depth, wide, complex_a, complex_b):
    n, p = (k * p, p) if wide else (p, k * p)
    a, b = noise((m, n, depth), 0, complex_a), noise((p, q, depth), 1, complex_b)
    product = stp(a, b)
    close(product, paper.stp(a, b))
    assert np.iscomplexobj(product) == (complex_a or complex_b)
    close(stp(a[..., 0], b[..., 0]), paper.matrix_stp(a[..., 0], b[..., 0]))
    close(product, fold(stp(circ(unfold(a), depth), unfold(b)), depth))  # Lemma 3.2


@given(sides, st.integers(1, 12), st.integers(1, 12), sides, slices, st.booleans())
def test_stp_of_any_sizes_is_chengs(m, n, p, q, depth, complex_):
    a, b, t = noise((m, n, depth), 0, complex_), noise((p, q, depth), 1), np.lcm(n, p)
    left, right = np.kron(a, np.eye(t // n)[..., None]), np.kron(b, np.eye(t // p)[..., None])
    close(stp(a, b), fold(paper.circ(left) @ paper.unfold(right), depth))
    close(stp(a[..., 0], b[..., 0]), left[..., 0] @ right[..., 0])
    close(stp(a, b, "identity"), np.einsum("ijk,jlk->ilk", left, right))


def test_vectors():
    assert stp([1, 2, 3, 4, 5, 6], [1, 10]).tolist() == [41, 52, 63]
    assert stp([1, 10], [1, 2, 3, 4, 5, 6]).tolist() == [41, 52, 63]
    assert stp([1, 2], [1, 10, 100]).tolist() == [[1, 20], [200, 1], [10, 200]]
    assert stp(np.eye(2), [3.0, 4.0]).tolist() == [3, 4]


@given(st.lists(sides, min_size=6, max_size=6), slices, st.booleans(), st.sampled_from(["dft", "dct"]))
def test_stp_is_associative(n, depth, complex_, transform):
    a, b, c = (noise((n[2 * i], n[2 * i + 1], depth), i, complex_) for i in range(3))
    close(stp(stp(a, b, transform), c, transform), stp(a, stp(b, c, transform), transform))  # Theorem 3.1
    a, b, c = a[..., 0], b[..., 0], c[..., 0]
    close(stp(stp(a, b), c), stp(a, stp(b, c)))  # Lemma 2.3


@given(sides, sides, sides, seeds)
def test_lemma_2_1(m, n, p, seed):
    a, b, c, d = (noise(shape, seed + i, True) for i, shape in enumerate([(m, n), (n, p), (p, m), (m, n)]))
    close(kron(a, b), np.kron(a, b))
    close(kron(a @ b, c @ d), kron(a, c) @ kron(b, d))
    close(conj_transpose(kron(a, b)), kron(conj_transpose(a), conj_transpose(b)))
    close(transpose(kron(a, b)), kron(a.T, b.T))
    a, b = a @ a.conj().T + np.eye(m), b @ b.conj().T + np.eye(n)
    close(np.linalg.inv(kron(a, b)), kron(np.linalg.inv(a), np.linalg.inv(b)))


@given(st.tuples(sides, sides, sides), st.tuples(sides, sides, sides), seeds)
def test_lemma_3_1(first, second, seed):
    a, b, c = noise(first, seed, True), noise(second, seed + 1), noise(second, seed + 2, True)
    close(kron(a, b), np.kron(a, b))
    close(kron(a, b - c), kron(a, b) - kron(a, c))
    close(kron(b + c, a), kron(b, a) + kron(c, a))
    close(kron(kron(a, b), c), kron(a, kron(b, c)))
    close(kron(2j * a, b), 2j * kron(a, b))


@given(sides, sides, slices, st.booleans())
def test_folding_and_transposes(m, n, depth, complex_):
    a = noise((m, n, depth), 0, complex_)
    close(unfold(a), paper.unfold(a))
    close(fold(algebra.circ_inverse(circ(a), depth), depth), a)
    close(circ(a), paper.circ(a))
    close(circ(conj_transpose(a)), circ(a).conj().T)
    close(circ(transpose(a)), circ(a).T)
    assert algebra.norm(a) == pytest.approx(np.linalg.norm(a))


@pytest.mark.parametrize("transform", ["dft", "dct", "identity", np.linalg.qr(noise((4, 4), 3, True)).Q])
def test_identity_and_adjoint_follow_the_transform(transform):
    a, b = noise((2, 3, 4), 0, True), noise((3, 5, 4), 1, True)
    close(t_product(a, algebra.identity(3, 4, transform), transform), a)
    reverse = t_product(conj_transpose(b, transform), conj_transpose(a, transform), transform)
    close(conj_transpose(t_product(a, b, transform), transform), reverse)
    assert algebra.is_unitary(algebra.identity(3, 4, transform), transform)
    assert not algebra.is_unitary(a[:, :2], transform)


@given(sides, sides, sides, sides, st.booleans(), seeds)
def test_lemma_4_1(m1, n1, m2, n2, complex_, seed):
    a = noise((m1 * m2, n1 * n2), seed, complex_)
    close(algebra.rearrange(a, (m2, n2)), paper.rearrange(a, (m2, n2)))
    b, c = algebra.nearest_kronecker(a, (m2, n2))
    sigma = np.linalg.svdvals(paper.rearrange(a, (m2, n2)))
    assert np.linalg.norm(a - np.kron(b, c)) == pytest.approx(np.linalg.norm(sigma[1:]), abs=1e-10)
    assert np.linalg.norm(c) == pytest.approx(1)
    assert c.flat[np.abs(c).argmax()] == pytest.approx(np.abs(c).max())


@given(st.tuples(sides, sides, sides), st.booleans(), st.sampled_from(["dft", "dct", "identity"]))
def test_everything_stays_lazy_however_it_is_chunked(chunks, complex_, transform):
    a, b = noise((4, 6, 3), 0, complex_), noise((3, 2, 3), 1)
    functions = [
        lambda x: stp(x, b, transform),
        lambda x: stp(b, x, transform),
        lambda x: stp(x, x, transform),
        lambda x: t_product(conj_transpose(x, transform), x, transform),
        lambda x: stp(x[..., 0], b[..., 0]),
        lambda x: kron(x, b),
        lambda x: algebra.circ_inverse(circ(transpose(x)), 3),
        lambda x: kron(*algebra.nearest_kronecker(x[..., 0], (2, 3))),
        algebra.norm,
    ]
    with dask.config.set(scheduler=forbid):
        lazy = [function(da.from_array(a, chunks)) for function in functions]
    assert all(isinstance(array, da.Array) for array in lazy)
    for function, array in zip(functions, dask.compute(*lazy, scheduler="sync"), strict=True):
        close(array, function(a))


def test_no_kronecker_product_with_the_identity_is_formed():
    assert stp(np.ones((1, 2 * 10**6)), np.ones((2, 1))).shape == (1, 10**6)  # b ⊗ I would take 16 TB
    assert stp(np.ones((1, 1001)), np.ones((1000, 1))).shape == (1000, 1001)  # and these 16 GB


def test_pixels_do_not_wrap_round():
    pixels = np.full((2, 2), 200, np.uint8)
    assert stp(pixels, pixels)[0, 0] == 80_000
    assert kron(pixels, pixels)[0, 0] == 40_000
    assert algebra.norm(pixels) == 400


def test_f_diagonal():
    diagonal = np.eye(3, 4)[:, :, None] * noise((3, 1, 2))
    assert algebra.is_f_diagonal(diagonal)
    assert algebra.is_f_diagonal(da.from_array(diagonal, 2))
    diagonal[0, 1, 1] = 1e-6
    assert not algebra.is_f_diagonal(diagonal)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stp(np.ones((2, 0)), np.ones((2, 2))), "some columns"),
        (lambda: stp(np.ones((2, 2, 3)), np.ones((2, 2, 4))), "same number of slices"),
        (lambda: t_product(np.ones((2, 4, 3)), np.ones((2, 2, 3))), "see stp"),
        (lambda: stp(np.ones((2, 2, 3)), np.ones((2, 2, 3)), "pca"), "result.transform"),
        (lambda: algebra.rearrange(np.ones((5, 4)), 2), "does not divide"),
        (lambda: fold(np.ones((5, 4)), 2), "cannot be cut"),
    ],
)
def test_mismatches_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
