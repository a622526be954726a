import dask.array as da
import numpy as np
import pytest

import stpdask
from stpdask.base.raster import Window
from tests import paper
from tests.pictures import noise, photograph, relative_error, unrounded


def passes(result):
    return set(result.info().passes)


@pytest.mark.parametrize(("block", "rank"), [(1, 30), (2, 60), (3, 10), (10, 20)])
def test_the_default_solver_is_within_1_percent_of_the_exact(block, rank):
    picture = photograph(1100, 1300) // 2 + photograph(1100, 1400)[::-1, 100:] // 2
    result = stpdask.decompose(
        picture, block=block, rank=rank, solver="randomized" if block == 10 else "auto"
    )
    exact = stpdask.decompose(picture, block=block, rank=rank, solver="exact")
    assert 0.9999 < result.model_error / exact.model_error < 1.01
    assert ("sample" in passes(result)) == (block in (2, 3))
    assert result.model_error == pytest.approx(relative_error(picture, unrounded(result)), rel=1e-3)


@pytest.mark.parametrize("background", [0, 3])
def test_a_sample_that_misses_the_content_is_noticed(background):
    """Stripes in one row of blocks, which no flat C keeps any of."""
    picture = np.full((3000, 3000), background, np.int16)
    picture[1500:1504, 2000:2400] += np.tile([3000, -3000], 200).astype(np.int16)
    result = stpdask.decompose(picture, block=4, rank=2)
    assert "project-2" in passes(result)
    assert (
        result.model_error
        <= 1.01 * stpdask.decompose(picture, block=4, rank=2, solver="exact").model_error + 1e-6
    )


@pytest.mark.parametrize("solver", ["auto", "randomized"])
@pytest.mark.parametrize(("block", "terms"), [(1, 1), (8, 1), (8, 3), (20, 2)])
def test_the_error_is_true_on_a_large_offset_with_padding(block, terms, solver):
    a = np.random.default_rng(0).integers(29995, 30006, (545, 545, 3)).astype(np.uint16)
    result = stpdask.decompose(a, block=block, rank=10, terms=terms, solver=solver)
    assert result.model_error == pytest.approx(relative_error(a, unrounded(result)), rel=1e-3)
    assert result.model_error <= 1.01 * paper.stp_svd(a, (block, block), [10] * 3, terms).error
    assert result.model_error <= result.error_bound


@pytest.mark.parametrize(("block", "rank"), [(1, 20), (1, 60), ((1, 2), 40)])
def test_so_it_is_on_noise_where_it_converges_slowly(block, rank):
    a = noise((600, 600))
    default, exact = (stpdask.decompose(a, block=block, rank=rank, solver=s) for s in ("auto", "exact"))
    assert 1 < default.model_error / exact.model_error < 1.01


@pytest.mark.parametrize(("slices", "block"), [(3, (7, 9)), (130, (6, 6))])
def test_compiled_kernels_give_numpys_errors_on_a_large_offset(slices, block, monkeypatch):
    a = np.random.default_rng(0).integers(29995, 30006, (100, 130, slices)).astype(np.int16)
    expected = stpdask.decompose(a, block=block, rank=4)
    monkeypatch.setattr("stpdask.plan.projecting.CALL_SAMPLES", 0)
    monkeypatch.delattr("stpdask.kernels.stp.kronecker.Projector.project")
    result = stpdask.decompose(a, block=block, rank=4)
    assert result.model_error == pytest.approx(relative_error(a, unrounded(result)), rel=1e-3)
    for name in ("model_error", "kronecker_error", "error_bound"):
        assert getattr(result, name) == pytest.approx(getattr(expected, name), rel=1e-3)


def test_a_seed_fixes_the_result():
    options = {"block": 2, "rank": 10, "solver": "randomized"}
    first, again, other = (stpdask.decompose(photograph(), seed=seed, **options) for seed in (1, 1, 2))
    assert np.array_equal(first.singular_values(), again.singular_values())
    assert not np.array_equal(first.singular_values(), other.singular_values())


@pytest.mark.parametrize("solver", ["auto", "randomized"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "bool"])
@pytest.mark.parametrize("value", [0, 1])
def test_zero_and_constant_images(value, dtype, solver):
    a = np.full((130, 170, 3), value, dtype)
    result = stpdask.decompose(a, block=4, rank=5, solver=solver)
    assert result.model_error < 1e-6 * value + 1e-300
    np.testing.assert_allclose(result.reconstruct(), a, atol=1e-5)
    u = result.factors()[0].compute()
    np.testing.assert_allclose(np.einsum("irk,isk->rs", u, u), np.eye(5), atol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("float32", 1e-30), ("float32", 1e30), ("float64", 1e90), ("float64", 1e-90)]
)
def test_the_scale_of_floats_does_not_matter(dtype, scale):
    a = photograph(600, 600) + 1.0
    options = {"block": 2, "rank": 20}
    result = stpdask.decompose((a * scale).astype(dtype), **options)
    assert result.model_error == pytest.approx(stpdask.decompose(a, **options).model_error, rel=1e-4)
    assert relative_error(a, result.reconstruct().compute().astype(float) / scale) == pytest.approx(
        result.model_error, rel=1e-4
    )


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_floats_whose_squares_do_not_fit_are_refused(scale):
    with pytest.raises(stpdask.InputError, match="to square"):
        stpdask.decompose(noise((20, 20)) * scale, block=2, rank=2)


def test_holes_come_back_cost_little_and_do_not_count():
    clean = photograph(300, 333).astype(np.float32)
    a = clean.copy()
    a[50:120, 80:200] = -9999
    a[noise(a.shape) > 2] = np.nan
    a[5, 5], a[7, 7] = np.inf, -np.inf
    valid = np.isfinite(a) & (a != -9999)
    result = stpdask.decompose(a, block=4, rank=30, nodata=-9999)
    copy = result.reconstruct().compute()
    np.testing.assert_array_equal(copy[~valid], a[~valid])
    assert result.model_error == pytest.approx(relative_error(a[valid], copy[valid]), rel=1e-4)
    whole = stpdask.decompose(clean, block=4, rank=30).reconstruct().compute()
    assert result.model_error < 1.02 * relative_error(a[valid], whole[valid])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("block", [4, None])
def test_what_a_mask_hides_changes_nothing(tmp_path, lazy, block):
    a = photograph(200, 230).astype(np.uint16)
    mask = noise(a.shape) > 1
    copies = []
    for hidden in (0, 60000):
        masked = np.ma.array(np.where(mask, np.uint16(hidden), a), mask=mask)
        source = da.from_array(masked, 70, asarray=False) if lazy else masked
        result = stpdask.decompose(source, tmp_path / str(hidden), block=block, rank=10)
        np.testing.assert_array_equal(result._model.mask(Window.whole(a.shape)), mask)
        copies.append(np.ma.getdata(result.reconstruct().compute())[~mask])
    np.testing.assert_array_equal(*copies)
    assert result.relative_error == pytest.approx(relative_error(a[~mask], copies[0]), rel=1e-4)


def test_rounding_makes_no_new_hole(tmp_path):
    a = photograph(200, 200) // 8
    copy = stpdask.decompose(a, tmp_path / "s", block=4, rank=5, nodata=0).reconstruct().compute()
    np.testing.assert_array_equal(copy == 0, a == 0)


def test_five_dimensions_keep_their_order():
    a = noise((2, 12, 3, 16, 2))
    result = stpdask.decompose(a, axes="TYCXS", block=1, rank="full")
    np.testing.assert_allclose(result.reconstruct(), a, atol=1e-10)
    tensor = a.transpose(1, 3, 0, 2, 4).reshape(12, 16, 12)
    expected = paper.stp_svd(tensor, (2, 2), [3] * 12).error
    assert stpdask.decompose(a, axes="TYCXS", block=2, rank=3).model_error == pytest.approx(expected)


@pytest.mark.parametrize("downsample", [2, 3, 4, 8, 12, 25, 500])
@pytest.mark.parametrize("region", [np.s_[:, :], np.s_[5:44, 7:]])
def test_a_downsampled_view_is_the_mean_of_the_full_one(downsample, region, monkeypatch):
    monkeypatch.setattr("stpdask.store.factor_means.PIECE_BYTES", 3000)
    monkeypatch.setattr("stpdask.store.factor_means.LEAST_ROWS", 1)
    result = stpdask.decompose(noise((49, 70, 4)), block=(4, 6), rank=[5, 2, 0, 2], terms=3)
    sums = result.reconstruct().compute()[region][..., 1:3]
    counts = np.ones(sums.shape)
    for axis in (0, 1):
        sums, counts = (np.add.reduceat(a, range(0, a.shape[axis], downsample), axis) for a in (sums, counts))
    view = result.reconstruct(region, slice(1, 3), downsample)
    np.testing.assert_allclose(view, sums / counts, atol=1e-12)


def test_every_singular_value_of_a_small_b_is_within_1_percent():
    a = noise((145, 145, 12)) + 20
    default, exact = (
        stpdask.decompose(a, block=1, rank=10, solver=each).singular_values() for each in ("auto", "exact")
    )
    assert 1e-6 < (1 - default / exact).max() < 0.01


@pytest.mark.parametrize(
    "options", [{"block": 8}, {"block": 1}, {"block": 1, "memory": "50MB", "workers": 1}]
)
def test_a_flat_16_bit_background_stays_flat(options):
    a = np.full((2048, 2048), 65535, "u2")
    assert (stpdask.decompose(a, rank=20, **options).reconstruct() == a).all()


@pytest.mark.parametrize(("block", "rank"), [(1, 10), (4, 3)])
def test_a_faint_patch_on_a_bright_background(block, rank):
    a = np.full((1200, 1200, 1), 30000, "u2")
    a[500:520, 100:120] += np.random.default_rng(0).integers(0, 10, (20, 20, 1), dtype="u2")
    default, exact = (
        stpdask.decompose(a, block=block, rank=rank, solver=solver) for solver in ("auto", "exact")
    )
    assert relative_error(a, unrounded(default)) <= 1.01 * exact.model_error
