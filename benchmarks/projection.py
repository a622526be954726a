"""Plans for inputs too large to run here, with times projected from kernels that are run."""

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
from benchmarks.page import table
from stpdask.base.progress import Progress
from stpdask.base.report import format_bytes
from stpdask.base.settings import DecomposeSettings, ReadSettings, RunSettings
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.local import LocalProcesses, local_capacity
from stpdask.cluster.remote import task_memory
from stpdask.io.opening import open_source
from stpdask.io.source import Source
from stpdask.kernels.stp.blocks import gather
from stpdask.kernels.stp.kronecker import GramSum, basis_of_gram
from stpdask.kernels.stp.linalg import tall_svd
from stpdask.kernels.stp.lowrank import multiply, sketch_width
from stpdask.kernels.stp.transforms import Transform
from stpdask.passes.runner import Pass, Run, build_graph
from stpdask.plan.capacity import Capacity
from stpdask.plan.compress import plan_compress
from stpdask.plan.decompose import plan_decompose
from stpdask.plan.tiles import MAX_TASKS

STEPS = 6
"""Of the randomized SVD; real pictures take 3 to 7."""
WAVES = 4
"""In which `compress` codes its tiles. Each ends by waiting for its last task."""
CAPACITY = Capacity(256, task_memory(4 * 10**9, 1), local=False)
CASES = {
    "1,000,000² x 3": ((10**6, 10**6, 3), "uint8", (512, 512, 3), 200, (4096, 4096, 3)),
    "4096² x 20,000": ((4096, 4096, 20_000), "uint16", (32, 32, 2000), 20, (32, 128, 20_000)),
}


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


def _noise(rows: int, columns: int) -> Any:
    return np.random.default_rng(0).random((rows, 2 * columns), np.float32).view(np.complex64)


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


def _balance(parallel: float, serial: float, narrowest: int) -> dict[str, str]:
    return {
        "Parallel work": f"{parallel / 3600:.1f} core-hours",
        "Serial part": f"{serial:.0f} s",
        "Workers at which the two are equal": f"{parallel / serial:.0f}",
        "Tasks of the narrowest long pass": f"{narrowest:,}",
    }


def _decompose(
    folder: Path, overhead: float, shape: Any, dtype: str, chunks: Any, rank: int, small: Any
) -> dict[str, str]:
    def make(source: Source) -> Any:
        plan = plan_decompose(source, DecomposeSettings(rank=rank), (8, 8), CAPACITY, separate=True)
        return plan, plan.tasks()

    (plan, tasks), planning = _planned(folder, shape, dtype, chunks, make)
    samples, (m1, n1), width = (
        math.prod(shape),
        plan.factoring.sides,
        sketch_width(rank, min(plan.factoring.sides)),
    )
    data = np.random.default_rng(0).integers(100, 130, small).astype(dtype)
    a_sample = _passes(stpdask.decompose, data, block=8, rank=1)
    blocked, sampled = plan.factoring.method(rank) == "blocked", plan.sample.panels / len(plan.panels)
    assert plan.basis == "sample"
    b_bytes = samples // 64 * 4
    tasks["factor"] *= STEPS if blocked else 1
    # One complex B, and the real one as a quarter of that.
    matrices = sum(1 if parts == 2 else 0.25 for parts in plan.spectrum.parts)
    products = (
        STEPS * matrices * m1 * n1 * _seconds(multiply, _noise(2048, 2048), _noise(2048, width), 0) / 2048**2
    )
    orthonormalising = STEPS * _seconds(tall_svd, _noise(m1, width))
    gram = np.random.default_rng(0).random((64, 64))
    eigen = plan.spectrum.planes * _seconds(lambda: [basis_of_gram(gram, 2, 1) for _ in range(50)]) / 50
    sums, transform = (
        GramSum(plan.spectrum, range(plan.spectrum.planes), 64),
        Transform(plan.spectrum, plan.dtype),
    )
    summing = (
        _seconds(lambda: sums.add(transform.forward(gather(data[:512, :512], (8, 8)))))
        / data[:512, :512, 0].size
    )
    sampling = summing * plan.sample.blocks * 64 / tasks["basis"]
    serial = sampling + overhead * sum(tasks.values()) + orthonormalising * blocked
    parallel = a_sample["project"] * samples / data.size + eigen + products + orthonormalising * matrices
    tasks = {"sample" if name == "basis" else name: count for name, count in tasks.items()}
    return {
        "Planning and building the graphs": planning,
        "Tasks": ", ".join(f"{name} {count:,}" for name, count in tasks.items()),
        "Tasks of `basis`, if the sample fails": f"{plan.basis_tasks:,}",
        "Memory of a task": format_bytes(plan.task_bytes),
        "Source read": f"{1 + sampled:.2f} x {format_bytes(samples * data.itemsize)}",
        "B written to scratch": format_bytes(b_bytes),
        "B read from scratch": format_bytes(b_bytes * (STEPS if blocked else 1)),
        **_balance(parallel, serial, min(count for name, count in plan.tasks().items() if name != "basis")),
    }


def _compress(folder: Path, overhead: float, shape: Any, dtype: str, chunks: Any, *_: Any) -> dict[str, str]:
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
    serial = overhead * (tasks + MAX_TASKS) + WAVES * parallel / tasks
    return {
        "Planning and building the graphs": planning,
        "Tasks": f"code {tasks:,}, in {WAVES} waves",
        "Memory of a task": format_bytes(plan.task_bytes),
        **_balance(parallel, serial, plan.tasks),
    }


def run(folder: Path) -> str:
    overhead, tables = _seconds_a_task(), []
    for title, column in {
        "`decompose`, block 8x8, rank 200 and 20": _decompose,
        "`compress --psnr 40`": _compress,
    }.items():
        columns = [column(folder, overhead, *case) for case in CASES.values()]
        tables.append(
            table([title, *CASES], [[name, *(each[name] for each in columns)] for name in columns[0]])
        )
    return "\n\n".join(tables)
