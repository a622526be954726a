import numpy as np
import pytest

import stpdask
from stpdask.base.errors import StpdaskWarning
from stpdask.passes.decompose import refit
from tests.pictures import noise, photograph, relative_error


def rank_two(block, shape=(60, 72, 3)):
    planes = [
        np.kron(
            noise((shape[0] // block, 2), k, k > 0) @ noise((2, shape[1] // block), k + 9),
            noise((block, block), k + 5, k > 0),
        )
        for k in range(2)
    ]
    return np.fft.irfft(np.stack(planes, axis=-1), 3)


def damaged(a, share=0.3):
    return np.where(np.random.default_rng(0).random(a.shape) < share, np.nan, a)


@pytest.mark.parametrize(("block", "stored"), [(1, False), (3, True)])
def test_the_factors_fit_the_known_samples_only(tmp_path, block, stored):
    a = rank_two(block)
    holed = damaged(a)
    result = stpdask.decompose(holed, tmp_path / "s" if stored else None, block=block, rank=2)
    copy, known = result.reconstruct().compute(), ~np.isnan(holed)
    np.testing.assert_array_equal(np.isnan(copy), ~known)
    assert result.model_error == pytest.approx(relative_error(a[known], copy[known]), rel=1e-3)
    assert result.model_error < 1e-5
    whole = stpdask.decompose(a, block=block, rank=2)
    np.testing.assert_allclose(result.singular_values(), whole.singular_values(), rtol=1e-4)


def test_a_run_that_is_stopped_among_the_rounds_resumes_to_the_same_factors(tmp_path, monkeypatch):
    holed, calls, fit_ranks = damaged(rank_two(3)), [], refit.fit_ranks
    monkeypatch.setattr(refit, "MAX_ROUNDS", 6)
    expected = stpdask.decompose(holed, block=3, rank=2)

    def stop_once(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return fit_ranks(*arguments)

    monkeypatch.setattr(refit, "fit_ranks", stop_once)
    with pytest.raises(KeyboardInterrupt):
        stpdask.decompose(holed, tmp_path / "s", block=3, rank=2)
    assert len(list(tmp_path.glob("s/**/refit-*/project.0"))) == 2
    result = stpdask.decompose(holed, tmp_path / "s", block=3, rank=2)
    assert result.info().passes["refit"]["reused"]
    np.testing.assert_array_equal(result.reconstruct(), expected.reconstruct())


def test_a_few_holes_in_a_photograph_need_no_second_fit():
    a = photograph(200, 203).astype(np.float32)
    assert not {"holes", "trial", "fill"} & set(stpdask.decompose(a, block=4, rank=10).info().passes)
    a[5, 5] = np.nan
    assert {"holes", "refit"} & set(stpdask.decompose(a, block=4, rank=10).info().passes) == {"holes"}


def sea(dtype):
    return (280 + photograph(120, 150)[..., :2] / 10).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("f4", 1e20),
        ("f4", 9.96921e36),
        ("f4", -3.4e38),
        ("f8", -1.7e308),
        ("f8", -999),
        ("i2", -9999),
    ],
)
@pytest.mark.parametrize("options", [{"block": 4, "rank": 10}, {"max_error": 0.01}])
def test_an_undeclared_fill_is_a_hole(dtype, fill, options):
    a = sea(dtype)
    a[:40, :50] = fill
    with pytest.warns(StpdaskWarning, match="marks missing pixels"):
        result = stpdask.decompose(a, **options)
    declared = stpdask.decompose(a, nodata=fill, **options)
    np.testing.assert_array_equal(result.reconstruct(), declared.reconstruct())
    np.testing.assert_array_equal(result.reconstruct().compute() == a[0, 0, 0], a == a[0, 0, 0])
    assert result.info().metadata["nodata"] == a[0, 0, 0]


def test_a_lone_fill_beside_a_declared_one_and_nodata_none(tmp_path):
    a = sea("f4")
    a[:40, :50], a[77, 78, 1] = -9999, 1e20
    stpdask.decompose(a, tmp_path / "s", block=4, rank=10, nodata=-9999)
    copy, holes = stpdask.open(tmp_path / "s").reconstruct().compute(), np.abs(a) > 1000
    np.testing.assert_array_equal(copy[holes], a[holes])
    assert np.abs(copy - a).max() < 30
    assert "nodata" not in stpdask.decompose(a, block=4, rank=10, nodata="none").info().metadata


def test_a_hot_pixel_is_data():
    a = sea("u2")
    a[7, 7] = 65535
    assert "nodata" not in stpdask.decompose(a, block=4, rank=10).info().metadata


@pytest.mark.parametrize("nodata", [-1, np.nan])
def test_a_nodata_that_matches_nothing_warns(nodata, recwarn):
    a = sea("f4")
    a[0, 0] = np.inf
    with pytest.warns(StpdaskWarning, match="no sample"):
        stpdask.decompose(a, block=4, rank=2, nodata=nodata)
    a[1, 1] = nodata
    stpdask.decompose(a, block=4, rank=2, nodata=nodata)
    assert not [each for each in recwarn if each.category is StpdaskWarning]


@pytest.mark.parametrize("far", [0, 65535, 7.3e22, -5000])
def test_a_far_value_that_is_no_customary_mark_is_data(far, recwarn):
    random = np.random.default_rng(0)
    a = np.where(random.random((200, 200)) < 0.05, random.uniform(0.98, 1.02, (200, 200)), far)
    result = stpdask.decompose(a, block=1, rank=5, solver="exact")
    assert result.singular_values()[0, 0] == pytest.approx(np.linalg.norm(a, 2))
    assert "nodata" not in result.info().metadata and not recwarn
