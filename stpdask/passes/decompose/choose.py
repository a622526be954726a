"""Choose the block from a mosaic of patches spread over the input."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
"""Sides of the blocks that are tried. The first that can be planned is used until the choice is made."""
MOSAIC_SAMPLES = 2**21
"""About how many samples the mosaic has. More represent the input better, but slow each candidate's fit."""
MOSAIC_SIDE = 640
"""The most pixels along a side of the mosaic, which bounds the SVDs where the slices are few."""
PATCHES = 4
"""The most patches along a side of the mosaic. More see more places, but put more seams in it."""
SAMPLE_BYTES = 80
"""Memory for each sample of the mosaic: complex planes in float64, their blocks, and LAPACK's copies."""


def choice_bytes(layout: Layout) -> int:
    return SAMPLE_BYTES * min(MOSAIC_SAMPLES, math.prod(layout.shape))


def choose_block(run: Run, source: Raster, settings: DecomposeSettings, blocks: dict[Block, int]) -> Block:
    """Return the candidate that best fits a mosaic of the source.

    `blocks` gives each candidate its largest rank, which an error target does not use.
    """
    if len(blocks) == 1:
        return next(iter(blocks))
    # The other slots are idle meanwhile, so their cores and memory are free.
    threads = run.workers.capacity.slots if run.workers.capacity.local else 1
    result = run.execute(Pass("choose", 1, partial(_choose, source, settings, blocks, threads)))
    rows, columns = result["block"].tolist()
    return rows, columns


def _spans(extent: int, side: int) -> list[slice]:
    """Return evenly spread spans of an axis, about `side` long in all, that cut no candidate's blocks."""
    if extent <= side:
        return [slice(0, extent)]
    count = min(PATCHES, ceil_div(side, 64))
    size = side // count // 16 * 16
    starts = [int((index + 0.5) * (extent - size) / count) // 16 * 16 for index in range(count)]
    return [slice(start, start + size) for start in starts]


def _at_most(spectrum: Spectrum, slices: int) -> Spectrum:
    """Return the same transform of the first slices only. The outer axes are cut first."""
    lengths: list[int] = []
    for length in reversed(spectrum.lengths):
        lengths.insert(0, min(length, slices // math.prod(lengths)))
    return replace(spectrum, lengths=tuple(lengths))


def _choose(
    source: Raster, settings: DecomposeSettings, blocks: dict[Block, int], threads: int, index: int
) -> Arrays:
    rows, columns, slices = source.layout.tensor_shape
    side = round_up(math.isqrt(MOSAIC_SAMPLES // slices), 16)
    side = min(MOSAIC_SIDE, max(64, side))
    whole_spectrum = spectrum_of(source.name, source.layout, settings.transform)
    spectrum = _at_most(whole_spectrum, 2 * MOSAIC_SAMPLES // side**2)

    mosaic = _read_mosaic(source, side, spectrum.slices)
    planes = _transformed(mosaic, spectrum, settings.transform, slices)
    share = mosaic[..., 0].size / (rows * columns)
    with ThreadPoolExecutor(threads) as pool:
        if settings.max_error:
            block = block_for_error(
                planes, spectrum, list(blocks), settings.terms, settings.max_error, share, pool.map
            )
        else:
            # A rank is scaled as the sides of B are, from the input to the mosaic.
            ranks = {block: rank * math.sqrt(share) for block, rank in blocks.items()}
            terms = settings.terms or 1
            if settings.max_cr:
                block = block_for_storage(planes, spectrum, ranks, terms, pool.map)
            else:
                rank = side if settings.rank == "full" else math.ceil(max(ranks.values()))
                block = block_for_rank(planes, spectrum, list(blocks), terms, rank, pool.map)
    return {"block": np.array(block)}


def _read_mosaic(source: Raster, side: int, slices: int) -> NDArray[Any]:
    """Join patches of the first `slices` in double precision, with holes filled and a peak of 1."""
    rows, columns, _ = source.layout.tensor_shape
    depth = slice(0, slices)
    windows = [[Window(y, x, depth) for x in _spans(columns, side)] for y in _spans(rows, side)]

    def joined(read: Callable[[Window], Any]) -> Any:
        return np.block([[[read(window)] for window in row] for row in windows])

    def read_mask(window: Window) -> Any:
        mask = source.mask(window)
        if mask is None:
            return np.zeros(window.shape, bool)
        return mask

    mosaic = joined(source.read)
    mask = joined(read_mask) if source.metadata.holes.masked else None
    codes = find_holes(mosaic, source.metadata, mask)
    if codes is None:
        mosaic = widened(mosaic)
    else:
        wide_dtype = widened(mosaic[:0]).dtype
        mosaic = fill_holes(mosaic, codes, 0, wide_dtype)
    return mosaic / (np.abs(mosaic).max() or 1)


def _transformed(
    mosaic: NDArray[Any], spectrum: Spectrum, transform: str | Unitary, source_slices: int
) -> NDArray[Any]:
    """Return the mosaic's planes, as (rows, columns, planes)."""
    tubes = mosaic.reshape(-1, spectrum.slices).T
    matrix = None
    if isinstance(transform, Unitary) and spectrum.slices == source_slices:
        matrix = transform.matrix
    elif spectrum.has_matrix:  # a PCA also stands in for a matrix of more slices than the mosaic has
        _, components = leading_eigenvectors(tubes @ adjoint(tubes), spectrum.slices)
        matrix = adjoint(components)
    channels = Transform(spectrum, float, matrix).forward(tubes[:, None])[:, 0]
    return spectrum.unpack(channels).T.reshape(*mosaic.shape[:2], -1)
