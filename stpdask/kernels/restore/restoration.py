"""Fill holes, replace outliers and remove noise, all by repeating `shrink`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stpdask.kernels.restore.noise import noise_levels
from stpdask.kernels.restore.shrinkage import Planes, put_back, shrink
from stpdask.kernels.samples.holes import fill_holes
from stpdask.kernels.samples.pixels import to_pixels

# Tuned on photographs and a hyperspectral cube.
LEVELS = np.geomspace(0.15, 0.005, 40).tolist()
"""The noise that each step of a fill assumes, as a share of the range: coarse structure settles first."""
BLOCKS = (4, 6, 5)
"""Taken in turn, so that no step repeats the last one's artefacts."""
MOMENTUM = np.float32(0.6)
"""The share of its last change by which a fill's estimate is pushed on. More is faster, and may overshoot."""
AVERAGED_STEPS = 10
"""A fill is the mean of this many last steps. More hide the grids better, but take in coarser steps."""
DENOISING_STEPS = 18
"""Denoising averages this many shifted grids. More leave fewer traces of blocks, and take longer."""
OUTLIER_LEVELS = 3.5
"""An outlier is further from the estimate than so many of the step's level."""
OUTLIER_SHARES, OUTLIER_NOISES, OUTLIER_CONTRASTS = (0.002, 0.03), (5, 1.5), (2, 0)
"""Where outliers are rare, an odd sample is more likely a true peak or edge. As their share falls, one must
also be further than so many of the slice's noise, and by so much of the contrast about it."""
SPIKE, CROWDED = 3, 0.005
"""A spike stands out by so many interquartile ranges. From this share of them, some will lie close."""
FARTHEST = 1e6
"""In ranges. Samples beyond are clipped for the arithmetic, whose squares must fit float32."""

Mask = NDArray[np.bool_]
Grids = Iterator[tuple[int, tuple[int, int]]]
"""For each step, a block and its shift."""


def restore_tile(
    pixels: NDArray[Any],
    holes: Mask,
    suspect: Mask,
    noise: NDArray[np.float64],
    seed: int,
    corner: tuple[int, int],
) -> tuple[NDArray[Any], Mask]:
    """Return the restored pixels, and where outliers were replaced.

    Parameters
    ----------
    pixels, holes : (h, w, l) arrays
        No estimate leaves the range of its slice's known samples.
    suspect : (l,) array
        The slices that may hold outliers.
    noise : (l,) array
        The standard deviation of the noise to remove from each slice.
    seed, corner
        The shifts, and where the tile lies. Neighbouring tiles then use the same grids.
    """
    if pixels.dtype.kind == "c":
        parts = np.ascontiguousarray(pixels).view(pixels.real.dtype)
        out, replaced = restore_tile(
            parts, holes.repeat(2, 2), suspect.repeat(2), noise.repeat(2), seed, corner
        )
        return out.view(pixels.dtype), replaced[..., ::2] | replaced[..., 1::2]
    missing = np.ascontiguousarray(holes.transpose(2, 0, 1))
    data, x = np.zeros((2, *missing.shape), np.float32)
    offsets = np.zeros(len(x))
    scales = np.ones(len(x))
    for k in np.flatnonzero(~missing.all(axis=(1, 2))):
        data[k], x[k], offsets[k], scales[k] = _start(pixels[..., k], missing[k], suspect[k])
    grids = _grids(seed, corner)
    estimated = missing
    if missing.any() or suspect.any():
        x, estimated = _fill(data, x, missing, suspect, grids)
        # A slice of a few samples may have none that is trusted. Then none is an outlier.
        estimated = np.where(estimated.all(axis=(1, 2), keepdims=True), missing, estimated)
    noisy = noise > 0
    if noisy.any():
        sigmas = np.clip(noise / scales, 1 / FARTHEST, FARTHEST)[noisy, None, None].astype(np.float32)
        x[noisy] = _denoise(x[noisy] / sigmas, sigmas, grids)
    out = pixels.copy()
    for k in np.flatnonzero(~estimated.all(axis=(1, 2))):
        changed = estimated[k]
        if noisy[k]:  # denoising changes every sample that was not clipped
            changed = changed | (np.abs(data[k]) < FARTHEST)
        known = pixels[..., k][~estimated[k]]
        values = to_pixels(x[k][changed] * scales[k] + offsets[k], pixels.dtype)
        out[..., k][changed] = np.clip(values, known.min(), known.max())
    return out, (estimated & ~missing).transpose(1, 2, 0)


def _denoise(white: Planes, sigmas: NDArray[np.float32], grids: Grids) -> NDArray[Any]:
    """Shrink planes with noise of level 1 on several grids, and return the mean scaled back by `sigmas`."""
    total = sum(shrink(white.copy(), 1, *next(grids)) for _ in range(DENOISING_STEPS))
    return total * (sigmas / DENOISING_STEPS)


def _grids(seed: int, corner: tuple[int, int]) -> Grids:
    random = np.random.default_rng(seed)
    for block in cycle(BLOCKS):
        top, left = (random.integers(block, size=2) + corner) % block
        yield block, (int(top), int(left))


def _start(plane: NDArray[Any], missing: Mask, suspect: bool) -> tuple[Any, Any, float, float]:
    """Return a slice and a first estimate of it, and the offset and scale that gave mean 0 and range 1."""
    values = np.where(missing, 0, plane).astype(np.float64)
    first, gaps = values, missing
    if suspect:
        first, gaps = _without_spikes(values, missing)
    low, high = np.percentile(first[~gaps], (0.5, 99.5))
    mean = first[~gaps].clip(low, high).mean()
    if gaps.any():
        first = fill_holes(first[..., None], gaps[..., None].view(np.uint8), 0, np.float64)[..., 0]
    # A nearly constant slice takes the first of these that is not 0.
    scale = high - low or np.ptp(values[~missing]) or abs(low) or 1.0
    with np.errstate(over="ignore"):
        values = np.clip((values - mean) / scale, -FARTHEST, FARTHEST)
        first = np.clip((first - mean) / scale, -FARTHEST, FARTHEST)
    return values, first, mean, scale


def _without_spikes(values: NDArray[Any], missing: Mask) -> tuple[NDArray[Any], Mask]:
    """Return the slice after a median filter, and where that has no value."""
    medians = _medians(values, missing)
    low, middle, high = np.percentile(values[~missing], (25, 50, 75))

    def spikes(about: NDArray[Any]) -> Mask:
        """Find the samples far from these medians. A true peak lifts its medians, and is allowed more."""
        return ~missing & (np.abs(values - about) > SPIKE * (high - low) + np.abs(about - middle))

    if spikes(medians).sum() > CROWDED * (~missing).sum():
        # Close spikes outvote the rest of a 3 x 3 square, but hardly of the 7 x 7 that two more rounds span.
        wider = medians
        for _ in range(2):
            wider = _medians(wider, np.isinf(wider))
        medians = _medians(values, missing | spikes(wider))
    gaps = missing | np.isinf(medians)
    if gaps.all():
        return values, missing
    return medians, gaps


def _medians(values: NDArray[Any], missing: Mask) -> NDArray[Any]:
    """Return the median of the known among the 3 x 3 samples about each, or infinity where none is."""
    padded = np.pad(np.where(missing, np.inf, values), 1, constant_values=np.inf)
    near = np.sort(sliding_window_view(padded, (3, 3)).reshape(*values.shape, 9))
    counts = _sum_neighbours(np.pad(~missing, 1)[None].astype(np.float32))[0, 1:-1, 1:-1].astype(int)
    return np.take_along_axis(near, counts[..., None] // 2, 2)[..., 0]


def _fill(data: Planes, x: Planes, missing: Mask, suspect: Mask, grids: Grids) -> tuple[Planes, Mask]:
    """Shrink, and put back the samples that are trusted, as the level falls.

    Returns the filled planes, and which of their samples are estimates.
    """
    untrusted = _outlier_test(data, x, missing, suspect)
    estimated = untrusted(x, LEVELS[0] / 2)
    np.copyto(x, data, where=~estimated)
    y = x.copy()
    total = np.zeros_like(x)
    for step, level in enumerate(LEVELS):
        shrink(y, level, *next(grids), drop_weak=True)
        if step >= len(LEVELS) - AVERAGED_STEPS:
            total += y
        estimated = untrusted(y, level)
        put_back(y, data, estimated, x, MOMENTUM)
    return np.where(estimated, total / AVERAGED_STEPS, data), estimated


def _outlier_test(
    data: Planes, first: Planes, missing: Mask, suspect: Mask
) -> Callable[[Planes, float], Mask]:
    """Return a function of an estimate and a level, which finds the samples missing or too far from it."""
    if not suspect.any():
        return lambda estimate, level: missing
    noise = noise_levels(data, missing)

    def test(share: float, estimate: Planes, level: float) -> Mask:
        noises = float(np.interp(share, OUTLIER_SHARES, OUTLIER_NOISES))
        contrasts = float(np.interp(share, OUTLIER_SHARES, OUTLIER_CONTRASTS))
        limit = np.where(suspect, np.maximum(noises * noise, OUTLIER_LEVELS * level), np.inf)
        distance = np.abs(data - estimate)
        if contrasts:
            distance -= _sum_neighbours(np.abs(estimate - _sum_neighbours(estimate) / 9)) * (contrasts / 9)
        return missing | (distance > limit.astype(np.float32)[:, None, None])

    # The strictest test tells how common outliers are, which sets how strict the later ones are.
    obvious = test(0, first, LEVELS[0] / 2) & ~missing
    outlier_share = obvious.sum() / max(1, (~missing).sum())
    return partial(test, outlier_share)


def _sum_neighbours(x: Planes) -> Planes:
    """Sum the 3 x 3 samples about each."""
    x = np.pad(x, ((0, 0), (1, 1), (1, 1)), "edge")
    x = x[:, :-2] + x[:, 1:-1] + x[:, 2:]
    return x[..., :-2] + x[..., 1:-1] + x[..., 2:]
