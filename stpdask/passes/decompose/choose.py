"""Choose the block from a mosaic of patches spread over the input."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stpdask.base.raster import Layout, Raster, Window
from stpdask.base.raster.grid import ceil_div, round_up
from stpdask.base.settings import DecomposeSettings
from stpdask.base.settings.unitary import Unitary
from stpdask.kernels.samples.holes import fill_holes, find_holes
from stpdask.kernels.stp.block_choice import Block, block_for_error, block_for_rank, block_for_storage
from stpdask.kernels.stp.linalg import adjoint, leading_eigenvectors, widened
from stpdask.kernels.stp.transforms import Spectrum, Transform
from stpdask.passes.runner import Pass, Run
from stpdask.plan.request import spectrum_of
from stpdask.store.workspace import Arrays

CANDIDATES = (8, 4, 16, 2, 1)
"""Sides of the blocks that are tried. The first that can be planned stands in until the choice is made."""
MOSAIC_SAMPLES = 2**21
MOSAIC_SIDE = 640
PATCHES = 4
"""Each way."""
SAMPLE_BYTES = 80
"""For each sample of the mosaic: complex planes in double precision, their blocks, and LAPACK's copies."""


def choice_bytes(layout: Layout) -> int:
    return SAMPLE_BYTES * min(MOSAIC_SAMPLES, math.prod(layout.shape))


def choose_block(run: Run, source: Raster, settings: DecomposeSettings, blocks: dict[Block, int]) -> Block:
    """`blocks` gives each candidate its largest rank, which an error target does not use."""
    if len(blocks) == 1:
        return next(iter(blocks))
    # The other slots are idle meanwhile, so their cores and memory are free.
    threads = run.workers.capacity.slots if run.workers.capacity.local else 1
    rows, columns = run.execute(Pass("choose", 1, partial(_choose, source, settings, blocks, threads)))[
        "block"
    ].tolist()
    return rows, columns


def _spans(extent: int, side: int) -> list[slice]:
    if extent <= side:
        return [slice(0, extent)]
    count = min(PATCHES, ceil_div(side, 64))
    size = side // count // 16 * 16
    starts = [int((index + 0.5) * (extent - size) / count) // 16 * 16 for index in range(count)]
    return [slice(start, start + size) for start in starts]


def _at_most(spectrum: Spectrum, slices: int) -> Spectrum:
    """The same transform of the first slices only. The outer axes are cut first."""
    lengths: list[int] = []
    for length in reversed(spectrum.lengths):
        lengths.insert(0, min(length, slices // math.prod(lengths)))
    return replace(spectrum, lengths=tuple(lengths))


def _choose(
    source: Raster, settings: DecomposeSettings, blocks: dict[Block, int], threads: int, index: int
) -> Arrays:
    rows, columns, slices = source.layout.tensor_shape
    side = min(MOSAIC_SIDE, max(64, round_up(math.isqrt(MOSAIC_SAMPLES // slices), 16)))
    spectrum = _at_most(
        spectrum_of(source.name, source.layout, settings.transform), 2 * MOSAIC_SAMPLES // side**2
    )
    depth = slice(0, spectrum.slices)
    windows = [[Window(y, x, depth) for x in _spans(columns, side)] for y in _spans(rows, side)]

    def joined(read: Callable[[Window], Any]) -> Any:
        return np.block([[[read(window)] for window in row] for row in windows])

    def hidden(window: Window) -> Any:
        return np.zeros(window.shape, bool) if (mask := source.mask(window)) is None else mask

    mosaic = joined(source.read)
    codes = find_holes(mosaic, source.metadata, joined(hidden) if source.metadata.holes.masked else None)
    mosaic = widened(mosaic) if codes is None else fill_holes(mosaic, codes, 0, widened(mosaic[:0]).dtype)
    mosaic = mosaic / (np.abs(mosaic).max() or 1)
    tubes = mosaic.reshape(-1, depth.stop).T
    matrix = None
    if isinstance(settings.transform, Unitary) and depth.stop == slices:
        matrix = settings.transform.matrix
    elif spectrum.has_matrix:  # a PCA also stands in for a matrix of more slices than the mosaic has
        matrix = adjoint(leading_eigenvectors(tubes @ adjoint(tubes), depth.stop)[1])
    planes = spectrum.unpack(Transform(spectrum, float, matrix).forward(tubes[:, None])[:, 0]).T.reshape(
        *mosaic.shape[:2], -1
    )
    share = mosaic[..., 0].size / (rows * columns)
    with ThreadPoolExecutor(threads) as pool:
        if settings.max_error:
            block = block_for_error(
                planes, spectrum, list(blocks), settings.terms, settings.max_error, share, pool.map
            )
        else:
            ranks = {block: rank * math.sqrt(share) for block, rank in blocks.items()}
            terms = settings.terms or 1
            if settings.max_cr:
                block = block_for_storage(planes, spectrum, ranks, terms, pool.map)
            else:
                rank = side if settings.rank == "full" else math.ceil(max(ranks.values()))
                block = block_for_rank(planes, spectrum, list(blocks), terms, rank, pool.map)
    return {"block": np.array(block)}
