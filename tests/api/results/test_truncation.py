"""`truncate`, `error_by_rank` and `save`."""

import re

import numpy as np
import pytest
import zarr

import stpdask
from stpdask import InputError
from tests.api.results.cases import CASES, ESTIMATED, Case
from tests.pictures import noise, photograph
from tests.system import ROOT, contents, traced

FIGURES = ("model_error", "kronecker_error", "truncation_error", "storage", "cr", "block_rank", "terms")


def measured_error(case, result):
    residual = result.residual(case.source).compute()
    return np.linalg.norm(residual[~case.holes]) / np.linalg.norm(case.data[~case.holes])


def test_the_curve_has_the_errors_of_the_truncated_results(case):
    curve = case.result.error_by_rank()
    assert curve.estimated == (case.name in ESTIMATED)
    assert (curve.model_error[-1], curve.cr[-1]) == pytest.approx((case.result.model_error, case.result.cr))
    for rank in (1, 3):
        lower = case.result.truncate(rank)
        listed = [curve[name][rank - 1] for name in ("rank", "model_error", "cr", "storage")]
        assert listed == pytest.approx([rank, lower.model_error, lower.cr, lower.storage])
        assert lower.model_error == pytest.approx(
            measured_error(case, lower), rel=0.1 if curve.estimated else 1e-5
        )
        assert ("model_error" in lower.estimated) == ("about" in repr(lower)) == curve.estimated
        assert lower.model_error <= lower.error_bound or curve.estimated
        assert "relative_error" not in lower.info() and lower.store is None


@pytest.mark.parametrize(
    ("name", "rank", "estimated"),
    [
        ("dft", [3, 1, 2, 1], []),
        ("complex", 2, []),
        ("t-svd", 2, []),
        ("dft, zeros, terms", [0, 0, 1, 1, 0], ["kronecker_error", "truncation_error"]),
        ("pca, zeros", [3, 0, 0, 0], ["kronecker_error", "truncation_error"]),
    ],
)
def test_truncating_equals_a_run_at_that_rank(name, rank, estimated):
    source, settings = CASES[name]
    lower = Case.of(name).result.truncate(rank)
    fresh = stpdask.decompose(source, **{"block": (2, 3)} | settings | {"rank": rank})
    assert lower.estimated == estimated and fresh.estimated == []
    for figure in set(FIGURES) - set(estimated):
        assert getattr(lower, figure) == pytest.approx(getattr(fresh, figure))
    assert np.hypot(lower.kronecker_error, lower.truncation_error) == pytest.approx(lower.model_error)
    np.testing.assert_allclose(lower.reconstruct(), fresh.reconstruct(), atol=1e-9)
    assert stpdask.algebra.is_unitary(lower.factors(0, full_matrices=True)[0], lower.transform)


def test_dropping_whole_terms_is_exact_and_a_tiny_error_keeps_its_digits():
    a = noise((8, 8, 3))
    lower = stpdask.decompose(a, block=2, rank="full").truncate([2, 0, 0])
    assert lower.estimated == []
    assert lower.kronecker_error == pytest.approx(
        stpdask.decompose(a, block=2, rank=[2, 0, 0]).kronecker_error
    )
    curve = stpdask.decompose(np.diag([1, 1e-6, 1e-12]), block=1, rank=3, nodata="none").error_by_rank()
    assert curve.model_error[:2] == pytest.approx([1e-6, 1e-12], rel=1e-3, abs=0)
    assert stpdask.decompose(np.zeros((8, 8)), block=2, rank=2).truncate(1).model_error == 0


def test_ranks_that_cannot_be_had_are_refused():
    result = Case.of("dft, zeros, terms").result
    assert result.truncate("full").info().settings == result.info().settings
    refusals = {5: "above 4, the largest that was kept", (0, 1, 0, 0, 1): "nothing would be left"}
    refusals |= {(1, 1, 1, 0, 1): "conjugates", 0: "at least 1", None: "give the rank"}
    for rank, words in refusals.items():
        with pytest.raises(InputError, match=words):
            result.truncate(rank)


def test_any_result_can_be_saved(case, tmp_path):
    for name, result in {"whole": case.result, "lower": case.result.truncate(3).truncate(2)}.items():
        saved = result.save(tmp_path / name)
        assert isinstance(saved, stpdask.Decomposition) and stpdask.verify(saved.store).ok
        for figure in (*FIGURES, "estimated"):
            assert getattr(stpdask.open(tmp_path / name), figure) == getattr(result, figure)
        np.testing.assert_array_equal(saved.reconstruct(), result.reconstruct())
        np.testing.assert_array_equal(saved.residual(case.source), result.residual(case.source))
        assert ("holes/2" in saved._model.manifest.features) == (case.name == "masked")


@pytest.mark.parametrize(
    "store", sorted((ROOT / "tests" / "fixtures").glob("*.stp.zarr")), ids=lambda p: p.name
)
def test_a_released_store_of_either_kind_can_be_saved(store, tmp_path):
    old = stpdask.open(store)
    new = old.save(tmp_path / "copy")
    assert type(new) is type(old) and stpdask.verify(new).ok
    assert new._model.manifest.features == old._model.manifest.features
    np.testing.assert_array_equal(new.reconstruct(), old.reconstruct())


def test_large_factors_are_truncated_and_saved_a_piece_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.plan.saving.FILE_BYTES", 300_000)
    monkeypatch.setattr("stpdask.store.truncation.PIECE_BYTES", 300_000)
    a = noise((12_000, 40, 2))
    stored = stpdask.decompose(a, block=1, rank=40).save(tmp_path / "whole")
    saved, peak = traced(lambda: stored.truncate(30).save(tmp_path / "lower", workers=1, overwrite=True))
    assert peak < saved.stored_bytes / 2
    (generation,) = (group for _, group in zarr.open_group(tmp_path / "lower", mode="r").groups())
    assert generation["u"].shards[0] < 1000
    np.testing.assert_array_equal(generation["u"][:, 30:], stored.components(1)[0][:, :30])


def test_saving_replaces_nothing_unasked_and_leaves_nothing_if_it_fails(tmp_path):
    first = stpdask.decompose(photograph(32, 32), tmp_path / "first", block=2, rank=5)
    second = first.truncate(2).save(tmp_path / "second")
    (tmp_path / "folder").mkdir(), (tmp_path / "folder" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already exists"):
        first.save(tmp_path / "second")
    with pytest.raises(InputError, match="overlaps the input"):
        first.truncate(2).save(tmp_path / "first", overwrite=True)
    with pytest.raises(InputError, match="not a stpdask store"):
        first.save(tmp_path / "folder", overwrite=True)
    assert contents(tmp_path) == before
    assert first.truncate(3).save(tmp_path / "second", overwrite=True).block_rank == [3, 3, 3]

    (file,) = (tmp_path / "first").glob("g*/v/c.*")
    file.write_bytes(b"\1" + file.read_bytes()[1:])
    before = contents(tmp_path)
    for place in (second.store, tmp_path / "third"):
        with pytest.raises(InputError, match=r"first/g1-\w+/v/c"):
            stpdask.open(first.store).save(place, overwrite=True)
    assert contents(tmp_path) == before and not (tmp_path / "third").exists()


def test_a_notebook_plots_the_error_where_there_is_a_choice_of_rank():
    result = Case.of("padded").result
    assert re.findall(r'<img alt="([^"]*)"', result._repr_html_()) == ["thumbnail", "the error at each rank"]
    page = result.truncate(1)._repr_html_()
    assert page.count("<img") == 1 and "estimated" in page
