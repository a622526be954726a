"""Lazy arrays, as inputs and as results."""

import logging
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from dask.utils import key_split

import stpdask
from stpdask import InputError, StpdaskWarning
from tests.io.readers.helpers import assert_reads, opened
from tests.pictures import noise, photograph

MODEL = {"block": 4, "rank": 8}
PICTURE = photograph(300, 400)


class Counted:
    """A lazy array that counts the chunks that are computed, and fails once `limit` have been."""

    def __init__(self, data, chunks, limit=np.inf):
        self.calls, self.limit = [], limit
        self.array = da.from_array(data, chunks).map_blocks(self._chunk, meta=data[:0], name=f"c{id(self)}")

    def _chunk(self, block):
        if len(self.calls) >= self.limit:
            raise KeyboardInterrupt
        self.calls.append(1)
        return block

    @property
    def reads(self):
        return len(self.calls) / self.array.npartitions


def names(result):
    arrays = [result.reconstruct(), *result.factors(), result.to_xarray().data, *result.pyramid()]
    arrays += [result.reconstruct(region=region) for region in ("0:8,0:8", "8:16,0:8")]
    arrays += [result.reconstruct(rounded=False), result.reconstruct(chunks=50), result.kronecker()[0]]
    arrays += [result.components(k)[side] for k in (0, 1) for side in (0, 2)]
    arrays += [result.truncate(rank).reconstruct() for rank in (2, 3)]
    return [array.name for array in (*arrays, *result.factors(full_matrices=True))]


def test_names_say_what_an_array_is_and_change_only_with_the_store(tmp_path):
    first = names(stpdask.decompose(PICTURE, store := tmp_path / "s", **MODEL))
    assert [key_split(name) for name in first[:4]] == [
        "stpdask-pixels",
        "stpdask-U",
        "stpdask-S",
        "stpdask-V",
    ]
    assert key_split(first[4]).startswith("stpdask-")
    assert names(stpdask.open(store)) == first
    shutil.rmtree(store)
    others = names(stpdask.decompose(PICTURE[::-1], store, **MODEL))
    for picture in (PICTURE, PICTURE[::-1]):
        others += names(held := stpdask.decompose(picture, **MODEL))
    assert names(held) == others[-len(first) :]
    assert len({*first, *others}) == 4 * len(first)


@pytest.mark.parametrize("fuse", [True, False])
def test_any_window_of_a_lazy_array_is_read_in_place(fuse):
    data = noise((20, 30, 7))
    lazy = da.from_array(data, ((3, 17), 11, 4))
    with dask.config.set({"optimization.fuse.active": fuse}):
        assert_reads(opened(lazy - lazy.mean(axis=0)), (lazy - lazy.mean(axis=0)).compute(), windows=4)


def test_chunks_that_are_not_as_declared_are_refused():
    lying = da.ones((20, 20), chunks=10).map_blocks(lambda block: block[:1], dtype=float)
    with pytest.raises(InputError, match=r"shape \(1, 10\), where the array declares \(10, 10\)"):
        stpdask.decompose(lying, block=2, rank=1, stage="never")


@pytest.mark.parametrize(
    ("command", "options"),
    [("ingest", {}), ("compress", {"lossless": True}), ("restore", {"nodata": int(PICTURE[0, 0, 0])})],
)
def test_never_copies_nothing_and_the_dry_run_counts_the_reads(tmp_path, command, options):
    picture = photograph(700, 600)[..., 0] if command == "restore" else photograph(1100, 1100)
    run, source = getattr(stpdask, command), Counted(picture, 200)
    staged, in_place = (
        run(source.array, tmp_path / "a.zarr", **options, stage=stage, dry_run=True)
        for stage in ("auto", "never")
    )
    assert staged.source_reads == 1 and in_place.scratch_bytes <= staged.scratch_bytes - picture.nbytes
    assert not source.calls
    run(source.array, tmp_path / "a.zarr", **options, stage="never")
    assert source.reads == pytest.approx(in_place.source_reads, rel=0.2)


def test_never_gives_the_same_factors_and_keeps_the_mask():
    masked = np.ma.masked_less(PICTURE, 20)
    lazy = da.from_array(masked, (128, 100, 2), asarray=False).map_blocks(lambda block: block.copy())
    staged, in_place = (stpdask.decompose(lazy, **MODEL, stage=stage) for stage in ("auto", "never"))
    assert "stage" in staged.info().passes and "stage" not in in_place.info().passes
    assert in_place.model_error == pytest.approx(staged.model_error, rel=1e-4)
    assert in_place.model_error == pytest.approx(stpdask.decompose(masked, **MODEL).model_error, rel=1e-4)


def test_never_warns_of_a_graph_whose_chunks_share_their_work():
    lazy = da.from_array(noise((100, 100)), 10)
    with pytest.warns(StpdaskWarning, match="persist what the chunks share"):
        stpdask.decompose(lazy - lazy.mean(), **MODEL, stage="never", dry_run=True)


@pytest.mark.usefixtures("as_if_large")
def test_never_holds_for_files_too(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", photograph(3200, 3200)[..., 0], rowsperstrip=3200, compression="zlib"
    )
    staged, in_place = (
        stpdask.restore(path, tmp_path / "b.tif", stage=s, dry_run=True) for s in (None, "never")
    )
    assert staged.source_reads == 1 and in_place.source_reads == 2 * 7 * 7


def test_only_stored_chunks_that_fit_are_left_in_place(tmp_path):
    def staged(array):
        return stpdask.compress(array, tmp_path / "s", dry_run=True).tasks.get("stage", 0) > 0

    fitting, whole = (
        da.from_zarr(
            zarr.create_array(tmp_path / f"{side}", shape=(4096, 4096), dtype="u1", chunks=(side, side))
        )
        for side in (512, 4096)
    )
    persisted = da.ones((3000, 3000), chunks=1000, dtype="u1").persist()
    assert [staged(array) for array in (fitting, persisted)] == [False, False]
    assert all(staged(array) for array in (fitting + 1, fitting[1:], persisted + 1))
    assert stpdask.restore(whole, tmp_path / "a.tif", dry_run=True).source_reads == 1


def test_a_bare_zarr_keeps_the_meaning_that_dask_gives_it(tmp_path):
    data = (50 * noise((6, 20, 30))).astype("int8")
    attributes = {"_Unsigned": "true", "_FillValue": 3}
    zarr.create_array(tmp_path / "a", data=data, dimension_names=("z", "y", "x"), attributes=attributes)
    source = opened(da.from_zarr(tmp_path / "a", chunks=(4, 7, 7)))
    assert (source.layout.axes, source.metadata.holes.nodata) == ("YXS", None)
    assert_reads(source, data)


def test_two_lazy_arrays_are_compared_where_they_are(tmp_path):
    result = stpdask.decompose(PICTURE, **MODEL)
    source, copy = Counted(PICTURE, (100, 200, 3)), Counted(result.reconstruct().compute(), (150, 100, 3))
    (unusable := tmp_path / "file").touch()
    found = stpdask.evaluate(source.array, copy.array, scratch=unusable)
    plan = stpdask.evaluate(source.array, copy.array, dry_run=True)
    assert (plan.staged, plan.scratch_bytes, plan.source_reads) == (False, 0, 1)
    assert (source.reads, copy.reads, found.stored_bytes) == (1, 1, None)
    expected = stpdask.evaluate(PICTURE, result)
    for name in ("relative_error", "psnr", "ssim", "max_abs_error"):
        assert found[name] == pytest.approx(expected[name])


def test_a_copy_may_be_any_array_of_the_sources_shape():
    stack = noise((12, 12, 12))
    labelled = xr.DataArray(stack, dims=("z", "y", "x"))
    for copy in (stack, labelled.transpose("y", "x", "z"), stpdask.read(stack, axes="ZYX")):
        assert stpdask.evaluate(labelled, copy).max_abs_error == 0
    assert stpdask.evaluate(PICTURE, PICTURE + 0.25).max_abs_error == 0.25
    lazy = da.from_array(stack, 3)
    assert stpdask.evaluate(lazy, lazy - lazy.mean(), dry_run=True).staged
    assert stpdask.evaluate(lazy, lazy - lazy.mean()).max_abs_error == pytest.approx(abs(stack.mean()))
    with pytest.raises(InputError, match=r"the copy holds 12 x 12 x 11.*two of one shape"):
        stpdask.evaluate(stack, stack[..., 1:])


@pytest.mark.parametrize(
    ("keys", "resumes"), [(("a", "a"), True), (("a", "b"), False), ((None, None), False)]
)
def test_a_lazy_input_resumes_only_under_the_same_key(tmp_path, monkeypatch, caplog, keys, resumes):
    monkeypatch.setattr("stpdask.plan.staging.BATCH_BYTES", 1000)
    monkeypatch.setattr("stpdask.plan.staging._SMALL_BRICK", 0)
    options = {"store": tmp_path / "s", "workers": 1, **MODEL}
    with pytest.raises(KeyboardInterrupt):
        stpdask.decompose(Counted(PICTURE, (100, 100, 3), limit=8).array, resume_key=keys[0], **options)
    data = PICTURE if resumes else 255 - PICTURE
    again = Counted(data, (100, 100, 3))
    with caplog.at_level(logging.INFO, "stpdask"):
        result = stpdask.decompose(again.array, resume_key=keys[1], **options)
    assert (again.reads < 1, "Resuming" in caplog.text) == (resumes, resumes)
    assert result.model_error == pytest.approx(stpdask.decompose(data, **MODEL).model_error, rel=1e-4)


def test_a_key_does_not_vouch_for_what_is_known_to_have_changed(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("stpdask.store.draft.Draft.commit", interrupt)
        stpdask.compress(PICTURE, tmp_path / "s", lossless=True, resume_key="a")
    result = stpdask.compress(255 - PICTURE, tmp_path / "s", lossless=True, resume_key="a")
    np.testing.assert_array_equal(result.reconstruct(), 255 - PICTURE)
