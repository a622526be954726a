import dask
import numpy as np
import pytest
import tifffile

import stpdask
from stpdask.base.raster import Layout, Metadata
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.passes.runner import Pass, build_graph
from stpdask.plan.capacity import Capacity
from stpdask.plan.decompose_search import plan_decompose
from tests.pictures import noise, photograph, relative_error
from tests.system import traced


class Counted(Source):
    """Zeros of any size, or an array, that counts the samples read."""

    name, format, metadata, locations = "counted", "test", Metadata(), ()

    def __init__(self, shape, dtype="uint8", chunks=(512, 512, 3), array=None):
        self.layout, self.chunks, self.array, self.windows = (
            Layout(shape, "YXZ", np.dtype(dtype)),
            chunks,
            array,
            [],
        )

    def read(self, window):
        self.windows.append(window)
        return self.array[window]

    def fingerprint(self):
        return "counted"

    @property
    def reads(self):
        return sum(np.prod(window.shape) for window in self.windows) / self.array.size


def counted(array):
    return Counted(array.shape, array.dtype, array=array)


@pytest.mark.parametrize(
    ("columns", "options", "reads", "tasks"),
    [
        (
            16384,
            {"block": 8, "rank": 20},
            1 + 48 / 256,
            {"sample": 4, "project": 16, "factor": 2, "publish": 3},
        ),
        (
            4096,
            {"block": 8, "rank": 20, "terms": 2},
            2,
            {"basis": 16, "project": 16, "factor": 4, "publish": 3},
        ),
    ],
)
def test_reads_of_the_source_and_task_counts(columns, options, reads, tasks):
    source = counted(photograph(4096, columns))
    passes = stpdask.decompose(source, **options).info().passes
    assert source.reads == reads
    assert {name: timing["tasks"] for name, timing in passes.items()} == tasks


def test_the_t_svd_reads_once_and_a_dry_run_not_at_all(tmp_path):
    source = counted(photograph())
    plan = stpdask.decompose(source, tmp_path / "s", block=1, rank=5, dry_run=True)
    assert not source.windows and not (tmp_path / "s").exists()
    passes = stpdask.decompose(source, block=1, rank=5).info().passes
    assert source.reads == 1
    assert plan.tasks == {name: passes[name]["tasks"] for name in ("project", "factor")}


def test_results_are_lazy():
    result = stpdask.decompose(photograph(), block=4, rank=5)

    def forbid(*arguments, **options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=forbid):
        assert result.reconstruct().shape == (512, 512, 3)
        assert result.factors(full_matrices=True)[1].shape == (512, 512, 3)


@pytest.mark.parametrize("offset", [0, 30000])
def test_a_b_larger_than_memory_gives_the_same_factors(tmp_path, offset):
    picture = photograph(3000, 3300) // 2 + photograph(3000, 3400)[::-1, 100:] // 2
    tifffile.imwrite(
        tmp_path / "a.tif", picture // 16 + np.uint16(offset) if offset else picture, tile=(256, 256)
    )
    options = {"block": 1, "rank": 12, "overwrite": True}
    small, peak = traced(
        lambda: stpdask.decompose(tmp_path / "a.tif", tmp_path / "s", memory="60MB", workers=1, **options)
    )
    assert peak < 60e6 < 3000 * 3300 * 8
    assert small.info().passes["factor"]["tasks"] > 100
    roomy = stpdask.decompose(tmp_path / "a.tif", workers=2, **options)
    assert roomy.info().passes["factor"]["tasks"] == 2
    assert small.model_error == pytest.approx(roomy.model_error, rel=2e-3 if offset else 1e-4)
    if not offset:
        corner = np.s_[2500:, 2800:]
        assert (
            np.abs(
                small.reconstruct()[corner].compute().astype(int) - roomy.reconstruct()[corner].compute()
            ).max()
            <= 1
        )


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((128, 128, 600), "uint16", {"block": 8, "rank": 4}),
        ((1500, 1501, 3), "float32", {"block": 4, "rank": 10, "nodata": 1}),
        ((700, 900, 3), "uint8", {"block": 4, "max_error": 0.3}),
        ((1600, 1600, 2), "uint8", {"block": 40, "rank": 10}),
    ],
)
def test_memory_stays_within_the_plan(tmp_path, shape, dtype, options):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).integers(0, 200, shape).astype(dtype))
    options |= {"workers": 1, "memory": "120MB", "overwrite": True}
    plan = stpdask.decompose(tmp_path / "a.npy", tmp_path / "s", dry_run=True, **options)
    _, peak = traced(lambda: stpdask.decompose(tmp_path / "a.npy", tmp_path / "s", **options))
    assert peak <= plan.peak_memory_bytes <= 120e6


def test_slices_in_groups_give_the_same_basis():
    a = np.cumsum(noise((32, 32, 300)), axis=0)
    grouped = stpdask.decompose(a, block=16, rank=2, workers=1, memory="110MB")
    assert "basis-2" in grouped.info().passes
    assert (
        relative_error(grouped.reconstruct().compute(), stpdask.decompose(a, block=16, rank=2).reconstruct())
        < 1e-9
    )


def test_a_refusal_names_a_budget_that_does():
    with pytest.raises(stpdask.InputError, match=r"memory\W+\d+MB") as refusal:
        stpdask.decompose(photograph(), block=4, rank=5, memory="25MB")
    enough = refusal.value.args[0].split("--memory ")[1].split()[0]
    assert stpdask.decompose(photograph(), block=4, rank=5, memory=enough).block_rank == [5, 5, 5]


@pytest.mark.parametrize(
    ("shape", "dtype", "chunks", "rank"),
    [((10**6, 10**6, 3), "uint8", (512, 512, 3), 200), ((4096, 4096, 20_000), "uint16", (64, 64, 500), 20)],
)
def test_huge_inputs_plan_into_small_graphs(shape, dtype, chunks, rank):
    def graphs():
        capacity = Capacity(256, 2 * 10**9, local=False)
        plan = plan_decompose(
            Counted(shape, dtype, chunks), DecomposeSettings(rank=rank), (8, 8), capacity, False
        )
        return plan, [
            len(build_graph(Pass(name, count, print), print)[0]) for name, count in plan.tasks().items()
        ]

    (plan, sizes), peak = traced(graphs)
    assert plan.task_bytes <= 2 * 10**9
    assert max(sizes) < 10_000
    assert peak < 20e6
