"""The Gram matrices of a seeded sample of the blocks."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, ceil_div, round_up, share, within
from stpdask.kernels.stp.blocks import CACHE_SAMPLES
from stpdask.kernels.stp.kronecker import GramSum
from stpdask.passes.decompose.job import Job
from stpdask.passes.survey import sample_windows
from stpdask.store.workspace import Arrays


def sample_reads(job: Job) -> list[list[Window]]:
    """The sampled panels, in groups that are read together."""
    plan, reads = job.plan, defaultdict(list)
    # A stack's panels cut through its chunks, which only a whole tile decodes just once.
    unit = plan.tile if plan.sample.deep and not plan.read_by_panel else plan.panel
    for window in sample_windows(plan.panels, plan.sample.panels, job.seed):
        reads[window.rows.start // unit[0], window.columns.start // unit[1]].append(window)
    return list(reads.values())


def sample_gram(job: Job, reads: list[list[Window]], tasks: int, index: int) -> Arrays:
    plan, taken = job.plan, []
    gram = GramSum(plan.spectrum, range(plan.spectrum.planes), plan.block_size)
    for number in share(len(reads), tasks, index):
        for blocks in (
            _scattered(job, reads[number]) if plan.sample.deep else _rows(job, reads[number][0], number)
        ):
            taken.append(blocks)
            # The sums are updated for a panel's worth of blocks at a time.
            if sum(each.size for each in taken) + blocks.size > math.prod(plan.panel):
                pixels, taken = np.concatenate(taken), []
                gram.add(job.channels(pixels))
    if taken:
        gram.add(job.channels(np.concatenate(taken)))
    return {"gram": gram.finish(), "counts": np.ones(2)}


def _rows(job: Job, window: Window, number: int) -> Iterator[NDArray[Any]]:
    """Of a picture's panel, whole rows of blocks, as one column."""
    (panel,), (m2, n2), sample = job.panels(window), job.plan.block, job.plan.sample
    rows, columns, slices = panel.pixels.shape
    wanted = ceil_div(sample.blocks * n2, sample.panels * columns)
    chosen = np.random.default_rng([job.seed, number]).permutation(rows // m2)[:wanted]
    yield (
        panel.pixels.reshape(-1, m2, columns // n2, n2, slices)[chosen].swapaxes(1, 2).reshape(-1, n2, slices)
    )


def _scattered(job: Job, windows: list[Window]) -> Iterator[NDArray[Any]]:
    """Of each of a stack's panels, blocks from anywhere, as one column."""
    around = Window(
        *(
            slice(min(s.start for s in spans), max(s.stop for s in spans))
            for spans in zip(*windows, strict=True)
        )
    )
    if not job.is_plain(around):
        for panel in job.panels(around):
            if panel.window in windows:
                yield _take(job, panel.pixels, _draw(job, panel.window))
        return
    # Taken from a few frames at a time, the blocks are in the cache, and the rest is never put together.
    rows, columns, _ = around.shape
    depth = round_up(ceil_div(CACHE_SAMPLES, rows * columns), job.source.chunks[2])
    draws = [(within(window, around)[:2], _draw(job, window)) for window in windows]
    slabs = (job.source.read(slab) for slab in Grid(around, (*job.plan.shape[:2], depth)))
    for pieces in zip(
        *([_take(job, slab[place], chosen) for place, chosen in draws] for slab in slabs), strict=True
    ):
        yield np.concatenate(pieces, axis=2)


def _draw(job: Job, window: Window) -> NDArray[np.intp]:
    """Each block has the same chance, also where the input's edge cuts the panel."""
    plan, count = job.plan, math.prod(map(ceil_div, window.shape, job.plan.block))
    chance = plan.sample.blocks * plan.block_size / (plan.sample.panels * plan.panel[0] * plan.panel[1])
    random = np.random.default_rng([job.seed, window.rows.start, window.columns.start])
    return np.sort(random.permutation(count)[: math.ceil(chance * count)])


def _take(job: Job, pixels: NDArray[Any], chosen: NDArray[np.intp]) -> NDArray[Any]:
    (m2, n2), (rows, columns, slices) = job.plan.block, pixels.shape
    down, across = np.divmod(chosen, columns // n2)
    return pixels.reshape(rows // m2, m2, -1, n2, slices)[down, :, across].reshape(-1, n2, slices)
