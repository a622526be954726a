"""Shapes and ranks whose factors no task can hold, and clusters with more workers than there are matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stpdask
from stpdask.base.files.folders import LocalFolder
from stpdask.base.settings import DecomposeSettings
from stpdask.plan.capacity import Capacity
from stpdask.plan.decompose_search import plan_decompose
from tests.api.decompose.test_out_of_core import Counted, counted
from tests.pictures import noise, photograph, relative_error
from tests.system import traced

TIGHT = {"workers": 1, "memory": "60MB", "overwrite": True}


@pytest.fixture
def blocked(monkeypatch):
    """Every SVD is spread over the workers, in small chunks."""
    monkeypatch.setattr("stpdask.plan.factoring.CHUNK_SIDES", (96, 96))
    monkeypatch.setattr("stpdask.plan.factoring.LONG_FLOPS", 0)
    return {"workers": 4, "solver": "randomized"}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("columns", [20, 60])
def test_a_skinny_matrix_whose_u_is_larger_than_the_budget(tmp_path, columns, transposed):
    a = noise((2_400_000 // columns, columns)) * 0.7 ** np.arange(columns)
    np.save(tmp_path / "a.npy", a.T if transposed else a)
    rank = 20 if columns == 20 else 3
    options = {"block": 1, "rank": rank, **TIGHT}
    result, peak = traced(lambda: stpdask.decompose(tmp_path / "a.npy", tmp_path / "s", **options))
    assert peak < 60e6
    true = np.linalg.svd(a, compute_uv=False)
    assert_allclose(result.singular_values()[0], true[:rank], rtol=1e-3)
    error = relative_error(a.T if transposed else a, result.reconstruct())
    assert error == pytest.approx(np.linalg.norm(true[rank:]) / np.linalg.norm(true), rel=1e-3, abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_error": 0.2}, {"rank": "full", "solver": "exact"}])
def test_a_rank_whose_square_does_not_fit_is_reached_within_the_budget(tmp_path, options):
    a = (1000 * noise((800, 820))).astype("int16")
    np.save(tmp_path / "a.npy", a)
    result, peak = traced(
        lambda: stpdask.decompose(tmp_path / "a.npy", tmp_path / "s", block=1, **TIGHT, **options), warm=False
    )
    true, (rank,) = np.linalg.svd(a.astype(float), compute_uv=False), result.block_rank
    assert peak < 60e6 and rank > 500
    assert_allclose(result.singular_values()[0], true[:rank], rtol=0.01)
    assert relative_error(a, result.reconstruct()) <= options.get("max_error", 0)


@pytest.mark.parametrize("options", [{"rank": 9}, {"rank": 9, "tolerance": 1e-6}, {"max_error": 0.1}])
def test_spreading_the_svd_changes_it_only_by_rounding(blocked, options):
    a = photograph(400, 500)
    spread = stpdask.decompose(a, block=1, **blocked, **options)
    alone = stpdask.decompose(a, block=1, **blocked | {"workers": 1}, **options)
    assert spread.info().passes["factor"]["tasks"] > 50 > alone.info().passes["factor"]["tasks"]
    assert_allclose(spread.singular_values(), alone.singular_values(), rtol=1e-4)
    assert relative_error(alone.reconstruct().compute(), spread.reconstruct()) < 1e-3


def test_a_spread_svd_resumes_wherever_it_was_stopped(blocked, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", photograph(300, 320))
    options, write, left = {"block": 1, "rank": 6, **blocked}, LocalFolder.write, 0

    def failing(folder, key, *arguments, **keywords):
        nonlocal left
        if "factor" in key and (left := left - 1) < 0:
            raise OSError(28, "No space left on device")
        write(folder, key, *arguments, **keywords)

    expected = stpdask.decompose(tmp_path / "a.npy", tmp_path / "whole", **options)
    monkeypatch.setattr(LocalFolder, "write", failing)
    for stops in range(100):  # noqa: B007
        left = 40
        try:
            result = stpdask.decompose(tmp_path / "a.npy", tmp_path / "s", **options)
            break
        except stpdask.RunError as error:
            assert "No space" in str(error)
    assert 5 < stops < 99
    assert np.array_equal(result.factors()[0].compute(), expected.factors()[0].compute())


@pytest.mark.parametrize("slots", [3, 64, 1000])
@pytest.mark.parametrize("memory", [10**9, 16 * 10**9])
@pytest.mark.parametrize(
    ("shape", "chunks", "rank"),
    [((262_144, 262_144, 3), (512, 512, 3), 200), ((4096, 4096, 4000), (64, 64, 500), 20)],
)
def test_every_long_pass_has_a_task_for_each_slot(shape, chunks, rank, memory, slots):
    capacity = Capacity(slots, memory, local=False)
    plan = plan_decompose(
        Counted(shape, "uint8", chunks), DecomposeSettings(rank=rank), (8, 8), capacity, False
    )
    long = {name: count for name, count in plan.tasks().items() if name != "basis" or plan.basis != "sample"}
    assert min(long.values()) >= slots


def test_what_is_read_from_scratch_grows_linearly_with_the_slices(tmp_path, monkeypatch):
    read, sizes = LocalFolder.read, []

    def counting(*arguments, **keywords):
        sizes[-1] += len(data := read(*arguments, **keywords))
        return data

    monkeypatch.setattr(LocalFolder, "read", counting)
    for slices in (200, 2000):
        sizes.append(0)
        stpdask.decompose(noise((48, 48, slices)), tmp_path / str(slices), block=1, rank=1, workers=1)
    assert sizes[1] <= 10.5 * sizes[0]


def test_a_store_of_many_slices_is_read_in_the_budget_that_wrote_it(tmp_path):
    a = np.random.default_rng(0).integers(0, 255, (24, 24, 8192), "u1")
    options = {"workers": 1, "memory": "110MB", "overwrite": True}
    result = stpdask.decompose(a, tmp_path / "s", block=4, rank=1, **options)
    _, peak = traced(lambda: stpdask.reconstruct(tmp_path / "s", tmp_path / "o.npy", slices="5:6", **options))
    assert peak < 110e6
    assert np.array_equal(np.load(tmp_path / "o.npy"), result.reconstruct()[..., 5:6].compute())


@pytest.mark.parametrize("patch_bytes", [200, 3000])
def test_wide_factors_are_read_a_slab_at_a_time(monkeypatch, patch_bytes):
    result = stpdask.decompose(noise((40, 50, 6)), block=2, rank=[9, 2, 2, 0, 2, 2], terms=2)
    expected = result.reconstruct().compute()
    monkeypatch.setattr("stpdask.store.factored.PATCH_BYTES", patch_bytes)
    assert_allclose(result.reconstruct(), expected, atol=1e-12)


def test_a_dry_run_of_many_slices_needs_no_memory_for_them():
    def plan():
        with pytest.raises(stpdask.InputError, match="memory"):
            source = Counted((32, 32, 10**8), chunks=(32, 32, 1024))
            stpdask.decompose(source, block=8, rank=3, memory="1GB", dry_run=True)

    assert traced(plan)[1] < 10e6


@pytest.mark.parametrize(
    "options", [{"block": 2, "rank": 9}, {"block": 4, "rank": 9, "terms": 2, "transform": "pca"}, "blocked"]
)
def test_a_dry_run_says_how_often_the_source_is_read_and_how_many_files_are_made(
    tmp_path, monkeypatch, request, options
):
    if options == "blocked":
        options = {"block": 1, "rank": 30, **request.getfixturevalue("blocked")}
    source, write, files = counted(photograph(1024, 1024)), LocalFolder.write, set()

    def counting(folder, key, *arguments, **keywords):
        files.add((folder.location, key))
        write(folder, key, *arguments, **keywords)

    monkeypatch.setattr(LocalFolder, "write", counting)
    plan = stpdask.decompose(source, tmp_path / "s", dry_run=True, **options)
    stpdask.decompose(source, tmp_path / "s", **options)
    assert plan.source_reads == source.reads
    assert plan.files == pytest.approx(len(files), rel=0.35)


def test_an_error_target_projects_only_the_terms_that_it_can_need(tmp_path, monkeypatch):
    write, written = LocalFolder.write, []

    def counting(folder, key, *arguments, **keywords):
        write(folder, key, *arguments, **keywords)
        written.append(len(folder.read(key)) * key.startswith("project"))

    monkeypatch.setattr(LocalFolder, "write", counting)
    a, options = photograph(512, 512), {"block": 8, "max_error": 0.15}
    result = stpdask.decompose(a, tmp_path / "s", **options)
    assert 0 < sum(written) < a.nbytes
    assert result.storage <= 1.01 * stpdask.decompose(a, terms=64, **options).storage


def test_more_terms_are_projected_where_faint_ones_are_the_cheapest_way_to_the_target():
    blocks = np.linalg.qr(noise((16, 16), 1)).Q.reshape(16, 4, 4)
    a = np.kron(noise((128, 128)), blocks[0])
    for term in range(1, 9):  # each has rank 1, and all together little of the energy
        a += np.kron(np.outer(*np.sign(noise((2, 128), term))) / 7, blocks[term])
    result = stpdask.decompose(a, block=4, max_error=0.6)
    assert {"project", "project-of8"} < set(result.info().passes)
    assert result.storage <= 1.01 * stpdask.decompose(a, block=4, max_error=0.6, terms=16).storage
