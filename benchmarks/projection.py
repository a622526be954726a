"""Plans for inputs too large to run here, with times projected from kernels that are run."""

import math
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import stpdask
from benchmarks.page import table
from stpdask.base.progress import Progress
from stpdask.base.report import format_bytes
from stpdask.base.settings import DecomposeSettings, ReadSettings, RunSettings
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.local import LocalProcesses, local_capacity
from stpdask.cluster.remote import task_memory
from stpdask.io.opening import open_source
from stpdask.kernels.kronecker import basis_of_gram
from stpdask.kernels.linalg import tall_svd
from stpdask.kernels.lowrank import multiply, sketch_width
from stpdask.passes.runner import Pass, Run, build_graph
from stpdask.plan.capacity import Capacity
from stpdask.plan.decompose import plan_decompose

STEPS = 6
"""Of the randomized SVD; real pictures take 4 to 7."""
CAPACITY = Capacity(256, task_memory(4 * 10**9, 1), local=False)
CASES = {
    "1,000,000² x 3, rank 200": ((10**6, 10**6, 3), "uint8", (512, 512, 3), 200, (4096, 4096, 3)),
    "4096² x 20,000, rank 20": ((4096, 4096, 20_000), "uint16", (32, 32, 2000), 20, (32, 128, 20_000)),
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


def _column(
    folder: Path, overhead: float, shape: Any, dtype: str, chunks: Any, rank: int, small: Any
) -> dict[str, str]:
    zarr.create_array(folder / "empty.zarr", shape=shape, dtype=dtype, chunks=chunks, overwrite=True)
    tracemalloc.start()
    start = time.perf_counter()
    source = open_source(folder / "empty.zarr", ReadSettings())
    plan = plan_decompose(source, DecomposeSettings(rank=rank), (8, 8), CAPACITY, separate=True)
    for name, count in plan.tasks().items():
        build_graph(Pass(name, count, print), print)
    planning, memory = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    samples, (m1, n1), width = (
        math.prod(shape),
        plan.factoring.sides,
        sketch_width(rank, min(plan.factoring.sides)),
    )
    data = np.random.default_rng(0).integers(100, 130, small).astype(dtype)
    timings = stpdask.decompose(data, block=8, rank=1, workers=1).info().passes
    blocked, reads = plan.factoring.method(rank) == "blocked", 1 + (plan.basis == "gram")
    b_bytes, tasks = samples // 64 * 4, plan.tasks()
    tasks["factor"] *= STEPS if blocked else 1
    # One complex B, and the real one as a quarter of that.
    matrices = sum(1 if parts == 2 else 0.25 for parts in plan.spectrum.parts)
    products = (
        STEPS * matrices * m1 * n1 * _seconds(multiply, _noise(2048, 2048), _noise(2048, width), 0) / 2048**2
    )
    orthonormalising = STEPS * _seconds(tall_svd, _noise(m1, width))
    gram = np.random.default_rng(0).random((64, 64))
    eigen = plan.spectrum.planes * _seconds(lambda: [basis_of_gram(gram, 2, 1) for _ in range(50)]) / 50
    serial = eigen + overhead * sum(tasks.values()) + orthonormalising * blocked
    parallel = (
        reads * timings["project"]["seconds"] * samples / data.size + products + orthonormalising * matrices
    )
    widest = min(count for name, count in plan.tasks().items() if name != "basis" or reads > 1)
    return {
        "Planning and building the graphs": f"{planning:.1f} s, {format_bytes(memory)}",
        "Tasks": ", ".join(f"{name} {count:,}" for name, count in tasks.items()),
        "Memory of a task": format_bytes(plan.task_bytes),
        "Source read": f"{reads} x {format_bytes(source.layout.nbytes)}",
        "B written to scratch": format_bytes(b_bytes),
        "B read from scratch": format_bytes(b_bytes * (STEPS if blocked else 1)),
        "Parallel work": f"{parallel / 3600:.1f} core-hours",
        "Serial part": f"{serial:.0f} s",
        "Workers at which the two are equal": f"{parallel / serial:.0f}",
        "Tasks of the narrowest pass": f"{widest:,}",
    }


def run(folder: Path) -> str:
    overhead = _seconds_a_task()
    columns = [_column(folder, overhead, *case) for case in CASES.values()]
    return table(
        ["Block 8x8", *CASES], [[name, *(column[name] for column in columns)] for name in columns[0]]
    )
