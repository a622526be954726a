"""Singular values and terms against LAPACK's, where they are hard to find."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stpdask
from tests import paper
from tests.pictures import noise, photograph, relative_error


def lapack(matrix, rank):
    return np.linalg.svd(matrix.astype(float), compute_uv=False)[:rank]


@pytest.mark.parametrize("spike", [0, 30, 50])
@pytest.mark.parametrize("dtype", ["int16", "float64"])
def test_a_spike_in_noise_is_found(spike, dtype):
    u, v = np.sign(noise((2, 600), 1)) / np.sqrt(600)
    a = (100 * (noise((600, 600)) + spike * np.outer(u, v))).astype(dtype)
    found = stpdask.decompose(a, block=1, rank=6).singular_values()[0]
    assert_allclose(found[:3], lapack(a, 3), rtol=0.01)


@pytest.mark.parametrize("tolerance", [0.02, 1e-3, 1e-10])
def test_a_tolerance_holds_for_every_value_and_selects_float64(tolerance):
    a = photograph(500, 520)[..., 0] // 2 + (20 * np.abs(noise((500, 520)))).astype("uint8")
    result = stpdask.decompose(a, block=1, rank=40, tolerance=tolerance)
    assert_allclose(result.singular_values()[0], lapack(a, 40), rtol=tolerance)
    assert result.factors()[0].dtype == ("float32" if tolerance == 0.02 else "float64")


def test_a_tolerance_also_holds_the_terms_to_the_exact_ones():
    options = {"block": 2, "rank": 12}
    found, exact = (
        stpdask.decompose(photograph(700, 700), **options, **more).singular_values()
        for more in ({"tolerance": 1e-9}, {"solver": "exact"})
    )
    assert_allclose(found, exact, rtol=1e-9)


def test_values_that_did_not_converge_are_warned_of_with_an_estimate(monkeypatch):
    monkeypatch.setattr("stpdask.kernels.stp.convergence.MOST_PRODUCTS", (6, 6))
    a = noise((600, 600))
    with pytest.warns(stpdask.StpdaskWarning, match="too low by about") as caught:
        found = stpdask.decompose(a, block=1, rank=6).singular_values()[0]
    estimate = float(str(caught[0].message).split("about ")[1].split()[0])
    assert 1 / 3 < estimate / (1 - found / lapack(a, 6)).max() < 3


def test_a_tolerance_that_rounding_forbids_is_warned_of():
    a = np.linalg.qr(noise((60, 60))).Q * 0.1 ** np.arange(60)
    with pytest.warns(stpdask.StpdaskWarning, match="too small beside the largest"):
        stpdask.decompose(a, block=1, rank=10, tolerance=1e-10)


@pytest.mark.parametrize(("side", "slices", "block"), [(512, 16, 8), (1200, 2, 4), (800, 1, 20)])
def test_a_faint_pattern_is_not_missed(side, slices, block, monkeypatch):
    """In a stack, in a picture that is large enough to sample, and in a block that is iterated."""
    monkeypatch.setattr("stpdask.plan.projecting.STACK_SAMPLES", 0)
    monkeypatch.setattr("stpdask.plan.projecting.CALL_SAMPLES", 0)
    c, count = noise((block, block), 2), side // block
    b = np.outer(*np.sign(noise((2, count), 3)))
    pattern = 2 * (block / count) ** 0.5 * np.kron(b, c / np.linalg.norm(c))
    a = (1000 * (noise((side, side, slices)) + pattern[..., None])).astype("int16")
    options = {"block": block, "rank": 1, "transform": "identity"}
    found, exact = (stpdask.decompose(a, solver=s, **options).singular_values() for s in ("auto", "exact"))
    assert_allclose(found, exact, rtol=0.01)


@pytest.mark.parametrize("block", [16, 64])
def test_many_terms_reach_the_last_digits(block):
    index = np.arange(256)
    a = np.exp(-(((index[:, None] - index) / 60) ** 2))
    result = stpdask.decompose(a, block=block, terms=12, rank="full")
    assert relative_error(a, result.reconstruct()) < 1e-14
    best = next(
        k for k in range(1, 13) if paper.stp_svd(a[..., None], (block,) * 2, [256 // block], k).error < 1e-10
    )
    assert stpdask.decompose(a, block=block, max_error=1e-10).terms == best


@pytest.mark.parametrize("blob", [False, True])
def test_a_pca_comes_from_a_sample_unless_that_misses_a_colour(blob, monkeypatch):
    for module in ("plan.decompose", "plan.decompose_search", "passes.decompose.pca"):
        monkeypatch.setattr(f"stpdask.{module}.PCA_PANELS", 2)
    grey = np.tile(photograph()[..., :1], (4, 4, 1))
    a = (grey * [0.9, 0.6, 0.3] + 4 * np.abs(noise((2048, 2048, 3)))).astype("uint8")
    if blob:
        a[1025:1030, :, 2] = 255
    result = stpdask.decompose(a, block=4, rank=10, transform="pca")
    assert "sample-pca" in result.info().passes and ("pca" in result.info().passes) == blob
    exact = stpdask.decompose(a, block=4, rank=10, transform="pca", solver="exact")
    assert result.model_error == pytest.approx(exact.model_error, rel=0.01)
