import re

import numpy as np
import pytest
from PIL import Image

import stpdask
from tests import paper
from tests.pictures import noise, photograph, relative_error, unrounded


def fewest_numbers(a, block, error):
    """Every singular value of every term and slice, and one threshold."""
    size, sides = block**2, (a.shape[0] // block, a.shape[1] // block)
    sigmas = paper.stp_svd(a, (block, block), [1] * a.shape[2], size).sigmas
    ascending = np.sort(sigmas, axis=None)
    dropped = np.searchsorted(np.cumsum(ascending**2), error**2 * np.sum(ascending**2))
    ranks = (sigmas >= ascending[dropped]).sum(axis=2)
    return (ranks * (sum(sides) + 1) + (ranks > 0) * size).sum()


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("error", [0.15, 0.03])
def test_the_error_is_met_with_close_to_the_fewest_numbers(error, solver):
    a = photograph().astype(float)
    result = stpdask.decompose(a, block=4, max_error=error, solver=solver)
    assert 0.97 * error < relative_error(a, result.reconstruct()) <= error
    assert result.storage <= 1.04 * fewest_numbers(a, 4, error)
    assert result.model_error == pytest.approx(relative_error(a, unrounded(result)), rel=1e-6)


@pytest.mark.parametrize("transform", ["dft", "dct", "pca"])
@pytest.mark.parametrize("error", [0.05, 0.004, 0.001, 1e-9])
def test_the_target_holds_after_rounding_and_padding(error, transform):
    a = photograph(203, 251)
    result = stpdask.decompose(a, block=(4, 6), max_error=error, transform=transform)
    measured = relative_error(a, result.reconstruct())
    assert measured <= error
    assert measured > 0.95 * error or error < 1e-6
    assert result.relative_error == pytest.approx(measured, rel=1e-3)


def test_the_target_counts_valid_pixels_only(tmp_path):
    a = photograph(300, 300).astype(np.float32)
    a[:, 40:] = np.nan
    copy = stpdask.decompose(a, tmp_path / "s", block=4, max_error=0.02).reconstruct().compute()
    assert 0.018 < relative_error(a[:, :40], copy[:, :40]) <= 0.02
    assert np.isnan(copy[:, 40:]).all()


def test_the_target_holds_for_the_colours_beside_alpha(tmp_path):
    a = np.dstack([photograph(128, 128) // 4, np.full((128, 128), 255, np.uint8)])
    Image.fromarray(a).save(tmp_path / "a.png")
    copy = stpdask.decompose(tmp_path / "a.png", block=4, max_error=0.05).reconstruct().compute()
    assert 0.04 < relative_error(a[..., :3], copy[..., :3]) <= 0.05


def test_a_target_out_of_reach_names_one_that_is_not(tmp_path):
    a = photograph(250, 250)
    with pytest.raises(stpdask.InputError, match="out of reach of 2 term") as refusal:
        stpdask.decompose(a, tmp_path / "s", block=8, terms=2, max_error=0.01)
    assert not (tmp_path / "s").exists()
    best = float(re.search(r"best reachable is ([\d.]+\d)", str(refusal.value))[1])
    whole = stpdask.decompose(a, block=8, terms=2, rank="full")
    assert best == pytest.approx(relative_error(a, whole.reconstruct()), rel=2e-3)
    assert relative_error(a, stpdask.decompose(a, block=8, terms=2, max_error=best).reconstruct()) <= best


def test_the_chosen_block_is_about_the_best():
    a = photograph()
    chosen = stpdask.decompose(a, max_error=0.05)
    best = min(stpdask.decompose(a, block=side, max_error=0.05).storage for side in (1, 2, 4, 8, 16))
    assert chosen.storage <= 1.05 * best


def test_a_block_is_chosen_for_a_rank_too():
    a = np.kron(noise((40, 40, 1)), noise((8, 8, 1)))
    assert stpdask.decompose(a, rank=40).block == (8, 8)
    assert stpdask.decompose(a, rank=100).block in ((1, 1), (2, 2))


@pytest.mark.parametrize(
    "a", [np.zeros((30, 40, 2)), np.full((30, 40), 9, "uint8"), noise((1, 50, 3)), np.full((9, 9), np.nan)]
)
def test_degenerate_inputs(a):
    copy = stpdask.decompose(a, max_error=0.01).reconstruct().compute()
    assert np.linalg.norm(np.nan_to_num(copy - a)) <= 0.01 * np.linalg.norm(np.nan_to_num(a))
    np.testing.assert_array_equal(np.isnan(copy), np.isnan(a))


def test_several_terms_must_be_asked_for_by_number():
    result = stpdask.decompose(noise((16, 16, 2)), block=2, rank=2, terms=3)
    for term in (None, 3):
        with pytest.raises(stpdask.InputError, match="3 Kronecker term"):
            result.factors(term)


@pytest.mark.parametrize("complex_", [False, True])
def test_a_pca_that_drops_slices_still_has_a_unitary_transform(complex_):
    a = noise((24, 24, 2), 0, complex_) @ noise((2, 9), 1, complex_) + 1e-3 * noise((24, 24, 9), 2)
    result = stpdask.decompose(a, block=2, max_error=0.05, transform="pca")
    assert result.block_rank[2:] == [0] * 7
    assert relative_error(a, unrounded(result)) == pytest.approx(result.model_error)
    assert stpdask.algebra.is_unitary(result.factors(0, full_matrices=True)[0], result.transform)
