"""How many workers are of use: from the tasks of real runs, and from those scaled up to plans of far more."""

import math
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

import stpdask
from benchmarks.data import fetch, load
from benchmarks.page import check, table
from benchmarks.task_stream import Stream, Timed, one_worker, record
from stpdask.base.progress import Progress
from stpdask.base.report import format_bytes
from stpdask.base.settings import DecomposeSettings, ReadSettings, RunSettings
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.local import LocalProcesses, local_capacity
from stpdask.cluster.remote import task_memory
from stpdask.io.opening import open_source
from stpdask.io.source import Source
from stpdask.passes.runner import Pass, Run, build_graph
from stpdask.plan.capacity import Capacity
from stpdask.plan.compress import plan_compress
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.decompose_search import plan_decompose
from stpdask.plan.publishing import vector_spec
from stpdask.plan.tiles import MAX_TASKS

WAVES = 4
"""In which `compress` codes its tiles. Each ends by waiting for its last task."""
RECORDED_SLOTS = 64
CAPACITY = Capacity(2048, task_memory(4 * 10**9, 1), local=False)
TERAPIXEL = ((10**6, 10**6, 3), "uint8", (512, 512, 3))
LONG_STACK = ((4096, 4096, 20_000), "uint16", (4096, 4096, 1))
NAMES = ("1,000,000² x 3", "4096² x 20,000")


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    with one_blas_thread():
        function(*arguments)
    return time.perf_counter() - start


def _seconds_a_task() -> float:
    workers = LocalProcesses(local_capacity(RunSettings(workers=2), processes=True), Progress())
    try:
        run = Run(workers, Progress())
        run.execute(Pass("warm", 4, lambda index: {}))
        return _seconds(run.execute, Pass("empty", 1000, lambda index: {})) / 1000
    finally:
        workers.close()


def _planned(
    folder: Path, shape: Any, dtype: str, chunks: Any, make: Callable[[Source], Any]
) -> tuple[Any, str]:
    """The plan and its tasks by pass, and what making them and their graphs took."""
    zarr.create_array(folder / "empty.zarr", shape=shape, dtype=dtype, chunks=chunks, overwrite=True)
    tracemalloc.start()
    start = time.perf_counter()
    plan, tasks = make(open_source(folder / "empty.zarr", ReadSettings()))
    for name, count in tasks.items():
        build_graph(Pass(name, count, print), print)
    seconds, memory = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (plan, tasks), f"{seconds:.1f} s, {format_bytes(memory)}"


def _passes(command: Callable[..., Any], *arguments: Any, **options: Any) -> dict[str, float]:
    """The seconds of each, on one core, once the kernels are loaded."""
    command(*arguments, workers=1, **options)
    return {
        name: each["seconds"]
        for name, each in command(*arguments, workers=1, **options).info().passes.items()
    }


def _plan(source: Source, rank: int, capacity: Capacity) -> tuple[DecomposePlan, dict[str, int]]:
    plan = plan_decompose(source, DecomposeSettings(rank=rank), (8, 8), capacity, separate=True)
    return plan, plan.tasks()


def _publishing(timed: Timed, small: DecomposePlan, large: DecomposePlan) -> Timed:
    columns = [plan.spectrum.channels * plan.factoring.planned_rank for plan in (small, large)]
    rows = large.factoring.sides[0]
    files = math.prod(vector_spec(rows, columns[1], large.stored_dtype, large.file_bytes // 4).file_counts)
    return timed.scaled(rows * columns[1] / (small.factoring.sides[0] * columns[0]), 1 + 2 * files)


def _as_terapixel(stream: Stream, small: DecomposePlan, large: DecomposePlan) -> Stream:
    """Products grow with B's area and QRs with its side. The sample and the dense steps stay as they are."""
    side, factoring = large.shape[0] / small.shape[0], large.factoring
    bands = [math.ceil(plan.factoring.sides[0] / plan.factoring.chunks[0]) for plan in (small, large)]

    def scaled(timed: Timed) -> Timed:
        if timed.name == "project":
            return timed.scaled(side**2, large.tile_tasks)
        if timed.name == "publish":
            return _publishing(timed, small, large)
        if timed.name == "sample" or timed.tasks == 1:
            return timed
        if timed.tasks > bands[0]:
            return timed.scaled(side**2, factoring.tasks // factoring.count)
        return timed.scaled(side, bands[1])

    return Stream(list(map(scaled, stream.passes)))


def _as_long_stack(deep: Stream, wide: Stream, plans: list[DecomposePlan], large: DecomposePlan) -> Stream:
    """Passes over pixels come from a stack of many frames, and the SVDs from one of frames as large."""
    samples, tasks = math.prod(large.shape) / math.prod(plans[0].shape), large.tasks()
    planes, wide_planes = (large.spectrum.planes / plan.spectrum.planes for plan in plans)
    found = {timed.name: timed for timed in deep.passes}
    svds = {timed.name: timed for timed in wide.passes}
    reads = tasks["basis"] // large.basis_tasks
    # Each read is for a share of the planes, but is taken to cost as much as one for all.
    basis = found["basis"].scaled(samples, large.basis_tasks, planes / reads)
    eigen = found["basis-eigen"].scaled(planes / reads, round(found["basis-eigen"].tasks * planes / reads))
    return Stream(
        [
            found["stage"].scaled(samples, tasks["stage"]),
            *[basis, eigen] * reads,
            found["project"].scaled(samples, tasks["project"], planes),
            svds["factor"].scaled(wide_planes, tasks["factor"]),
            _publishing(svds["publish"], plans[1], large),
        ]
    )


def _column(plan: DecomposePlan, stream: Stream, overhead: float) -> dict[str, str]:
    b_bytes = math.prod(plan.shape) // plan.block_size * 4
    bands = plan.factoring.sides[0] / plan.factoring.chunks[0]
    products = sum(timed.tasks > math.ceil(bands) for timed in stream.passes if timed.matrix)
    staged = plan.staging.scratch_bytes if plan.staging else 0
    reads = b_bytes * max(1, products / plan.factoring.count) + staged * plan.source_passes(0)
    return {
        "Planned for": f"{plan.factoring.ways:,} workers",
        "Tasks": f"{stream.tasks:,}",
        "Memory of a task": format_bytes(plan.task_bytes),
        "Staged copy": format_bytes(staged) if staged else "none",
        "B in scratch": format_bytes(b_bytes),
        "Those two are read": format_bytes(round(reads)),
        "Work": f"{stream.work:,.0f} s",
        "Span": f"{stream.span:.2g} s" if stream.span < 10 else f"{stream.span:.0f} s",
        "**Work over span**": f"**{stream.work / stream.span:,.0f}**",
        "The scheduler's time, at most": f"{overhead * stream.tasks:.0f} s",
    }


def _decompose(folder: Path, overhead: float) -> str:
    frames = folder / "frames.npy"
    scene = load("relief")[:4096, :4200].sum(axis=2, dtype=np.uint16)
    grain = np.random.default_rng(0).integers(0, 4, (24, 4096, 4096), np.uint16)
    np.save(frames, np.stack([scene[:, shift : shift + 4096] for shift in range(24)], axis=2) + grain.T)
    # Workers of 1 GB must stage the deep stack, as those of 4 GB must the long one.
    runs = [(fetch("gigapixel"), 200, 4, 3), (fetch("stack2000"), 20, 1, 2), (frames, 20, 4, 2)]
    streams, plans = [], []
    with one_worker() as client:
        for source, rank, gigabytes, count in runs:
            capacity = Capacity(RECORDED_SLOTS, task_memory(gigabytes * 10**9, 1), local=False)
            streams.append(record(client, capacity, source, folder / "s", count, block=8, rank=rank))
            plans.append(_plan(open_source(source, ReadSettings()), rank, capacity)[0])
    (picture, _), planning = _planned(folder, *TERAPIXEL, lambda source: _plan(source, 200, CAPACITY))
    (stack, _), _ = _planned(folder, *LONG_STACK, lambda source: _plan(source, 20, CAPACITY))
    terapixel = _as_terapixel(streams[0], plans[0], picture)
    check("the gigapixel's work over span", streams[0].work / streams[0].span, 24)
    check("the terapixel's", terapixel.work / terapixel.span, 1000)
    columns = {
        "32768² x 3, run": _column(plans[0], streams[0], overhead),
        "1024² x 2000, run": _column(plans[1], streams[1], overhead),
        NAMES[0]: _column(picture, terapixel, overhead),
        NAMES[1]: _column(stack, _as_long_stack(*streams[1:], plans[1:], stack), overhead),
    }
    note = f"Planning the terapixel and building its graphs takes {planning}."
    return f"{_table('`decompose`, block 8x8, rank 200 and 20', columns)}\n\n{note}"


def _table(title: str, columns: dict[str, dict[str, str]]) -> str:
    rows = next(iter(columns.values()))
    return table([title, *columns], [[row, *(each[row] for each in columns.values())] for row in rows])


def _compress(folder: Path, overhead: float, shape: Any, dtype: str, chunks: Any) -> dict[str, str]:
    def make(source: Source) -> Any:
        plan = plan_compress(source, CAPACITY, separate=True)
        return plan, {"code": plan.tasks}

    (plan, _), planning = _planned(folder, shape, dtype, chunks, make)
    if shape[2] == 3:
        data = np.ascontiguousarray(load("relief")[:4096, 4096:8192])
    else:
        data = tifffile.imread(fetch("stack200"), key=range(192))[:, :512, :512].copy()
    seconds = sum(_passes(stpdask.compress, data, folder / "s", psnr=40, overwrite=True).values())
    parallel, tasks = seconds * math.prod(shape) / data.size, min(len(plan.windows), WAVES * MAX_TASKS)
    span = WAVES * parallel / tasks
    return {
        "Planning and building the graphs": planning,
        "Tasks": f"code {tasks:,}, in {WAVES} waves",
        "Memory of a task": format_bytes(plan.task_bytes),
        "Work": f"{parallel:,.0f} s",
        "Span": f"{span:.0f} s",
        "**Work over span**": f"**{parallel / span:,.0f}**",
        "The scheduler's time, at most": f"{overhead * (tasks + MAX_TASKS):.0f} s",
    }


def run(folder: Path) -> str:
    overhead = _seconds_a_task()
    cases = (TERAPIXEL, (*LONG_STACK[:2], (32, 32, 2000)))
    coded = {name: _compress(folder, overhead, *case) for name, case in zip(NAMES, cases, strict=True)}
    return f"{_decompose(folder, overhead)}\n\n{_table('`compress --psnr 40`, not staged', coded)}"
