import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stpdask.kernels.stp.gram_loops import CompiledGramSum
from stpdask.kernels.stp.kronecker import Basis, GramSum, Projector
from stpdask.kernels.stp.projectors import FoldedProjector, TubeProjector
from stpdask.kernels.stp.transforms import Spectrum, Transform
from tests.pictures import noise

ORDERS = {
    "pixels": np.ascontiguousarray,
    "frames": lambda a: np.ascontiguousarray(a.transpose(2, 0, 1)).transpose(1, 2, 0),
    "window": lambda a: np.pad(a, ((1, 2), (3, 1), (0, 0)), constant_values=99)[1:-2, 3:-1],
    "some slices": lambda a: np.pad(a, ((0, 0), (0, 0), (1, 1)))[..., 1:-1],
    "backwards": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "columns": np.asfortranarray,
}


def compare(kind, pixels, block, terms, transform, precision):
    slices, size = pixels.shape[2], block[0] * block[1]
    spectrum = Spectrum(transform, (slices,), False)
    vectors = noise((spectrum.planes, size, terms), 1, complex_=True)
    vectors = np.linalg.qr(np.where(spectrum.parts[:, None, None] == 2, vectors, vectors.real)).Q
    matrix = np.linalg.qr(noise((slices, slices))).Q if transform == "pca" else None
    found = []
    for each, dtype in ((kind, precision), (Projector, "float64")):
        projector = each(
            Basis(spectrum, vectors, dtype), Transform(spectrum, dtype, matrix), block, terms == 1
        )
        totals = projector.start()
        projector.project(pixels[: block[0]], totals)
        found.append({"b": projector.project(pixels, totals), **projector.finish(totals)})
    energy = found[1]["energies"].sum() + found[1]["residuals"].sum()
    for name, expected in found[1].items():
        scale = energy ** (0.5 if name == "b" else 1)
        assert_allclose(
            found[0][name], expected, rtol=0, atol=30 * np.finfo(precision).eps * scale, err_msg=name
        )


cases = {
    "block": st.tuples(st.integers(1, 6), st.integers(3, 19)),
    "blocks": st.tuples(st.integers(1, 3), st.integers(1, 20)),
    "terms": st.integers(1, 2),
    "transform": st.sampled_from(["dft", "dct", "pca"]),
}


@pytest.mark.parametrize(
    ("dtype", "precision"), [("uint8", "float32"), ("int16", "float32"), ("float32", "float64")]
)
@settings(deadline=None, max_examples=40)
@given(slices=st.integers(1, 6), order=st.sampled_from(list(ORDERS)), **cases)
def test_the_folded_kernel_agrees_with_numpy(
    dtype, precision, slices, order, block, blocks, terms, transform
):
    pixels = (100 * noise((*np.multiply(block, blocks), slices))).astype(int).astype(dtype)
    compare(FoldedProjector, ORDERS[order](pixels), block, terms, transform, precision)


@settings(deadline=None, max_examples=30)
@given(slices=st.sampled_from([16, 17, 42, 130, 131, 200]), order=st.sampled_from(list(ORDERS)), **cases)
def test_the_kernel_for_stacks_agrees_with_numpy(slices, order, block, blocks, terms, transform):
    pixels = (100 * noise((*np.multiply(block, blocks), slices))).astype(int).astype("uint16")
    compare(TubeProjector, ORDERS[order](pixels), block, terms, transform, "float32")


@settings(deadline=None, max_examples=30)
@given(slices=st.sampled_from([1, 2, 3, 16, 131]), order=st.sampled_from(list(ORDERS)), **cases)
def test_the_gram_kernel_agrees_with_numpy(slices, order, block, blocks, terms, transform):
    pixels = (30000 + 100 * noise((*np.multiply(block, blocks) * (terms, 4), slices))).astype("uint16")
    spectrum, found = Spectrum(transform, (slices,), False), []
    matrix = np.linalg.qr(noise((slices, slices))).Q if transform == "pca" else None
    for kind, dtype in ((CompiledGramSum, "float32"), (GramSum, "float64")):
        gram = kind(Transform(spectrum, dtype, matrix), range(spectrum.planes)[spectrum.planes // 3 :], block)
        gram.add(ORDERS[order](pixels)[: block[0]])
        gram.add(ORDERS[order](pixels))
        found.append(gram.finish())
    scales = np.abs(found[1]).max(axis=(1, 2), keepdims=True)
    assert_allclose(found[0] / scales, found[1] / scales, atol=1e-3)
