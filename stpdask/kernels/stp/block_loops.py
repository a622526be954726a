"""The compiled loops of `kernels.stp.projectors`."""

from typing import Any

import numpy as np

from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import LANES, add_product, lane_sum, prefetch, read, repeat, write
from stpdask.kernels.stp.fourier import real_dft

SUMS = 3
"""Sums that one loop keeps in registers: those of a colour picture."""
GROUP = 16
"""Blocks taken at once. They stay in the first cache, and share each load of the basis."""
AHEAD = 4
"""Frames. They lie too far apart for the processor to foresee which it will need."""
SHORT_SUM = 2048
"""Blocks that are summed in the kernels' precision before the sum is widened."""


@helper
def _fetch(flat: Any, start: int, blocks: Any, x: Any, place: int, pitch: int) -> None:
    """Copy a run of blocks as floats, `pitch` apart. Each store overwrites the excess of the one before."""
    count, across, runs, run = blocks
    safe = start + (count - 1) * across + runs[-1] + run + LANES <= len(flat)
    for offset in runs:
        if safe:
            for at in range(0, run, LANES):
                for block in range(count):
                    write(x, place + at + block * pitch, read(flat, start + offset + at + block * across, x))
        else:
            for block in range(count):
                for at in range(run):
                    x[place + at + block * pitch] = flat[start + offset + at + block * across]
        place += run
    for block in range(count):
        write(x, place + block * pitch, repeat(0, x))


@helper
def _project(x: Any, count: int, pitch: int, rows: Any, first: int, b: Any) -> None:
    width = rows.shape[1]
    for block in range(count):
        s0 = s1 = s2 = repeat(0, x)
        for at in range(0, width, LANES):
            samples, row = read(x, block * pitch + at, x), first * width + at
            s0 = add_product(s0, samples, read(rows, row, x))
            s1 = add_product(s1, samples, read(rows, row + width, x))
            s2 = add_product(s2, samples, read(rows, row + 2 * width, x))
        b[0, block], b[1, block], b[2, block] = lane_sum(s0), lane_sum(s1), lane_sum(s2)


@helper
def _three(rows: Any, first: int, at: int) -> Any:
    start, width = first * rows.shape[1] + at, rows.shape[1]
    return read(rows, start, rows), read(rows, start + width, rows), read(rows, start + 2 * width, rows)


@helper
def _keep(rows: Any, first: int, at: int, s0: Any, s1: Any, s2: Any) -> None:
    start, width = first * rows.shape[1] + at, rows.shape[1]
    write(rows, start, s0)
    write(rows, start + width, s1)
    write(rows, start + 2 * width, s2)


@helper
def _remove(x: Any, count: int, pitch: int, negated: Any, first: int, b: Any, pull: Any) -> None:
    for at in range(0, pull.shape[1], LANES):
        (c0, c1, c2), (s0, s1, s2) = _three(negated, first, at), _three(pull, first, at)
        for block in range(count):
            b0, b1, b2 = repeat(b[0, block], x), repeat(b[1, block], x), repeat(b[2, block], x)
            left = read(x, block * pitch + at, x)
            left = add_product(add_product(add_product(left, b0, c0), b1, c1), b2, c2)
            write(x, block * pitch + at, left)
            s0, s1, s2 = add_product(s0, left, b0), add_product(s1, left, b1), add_product(s2, left, b2)
        _keep(pull, first, at, s0, s1, s2)


@helper
def _correlate(x: Any, count: int, pitch: int, step: int, first: int, products: Any) -> None:
    for at in range(0, products.shape[1], LANES):
        s0, s1, s2 = _three(products, first, at)
        for block in range(count):
            left, later = read(x, block * pitch + at, x), block * pitch + at + first * step
            s0 = add_product(s0, left, read(x, later, x))
            s1 = add_product(s1, left, read(x, later + step, x))
            s2 = add_product(s2, left, read(x, later + 2 * step, x))
        _keep(products, first, at, s0, s1, s2)


@helper
def _widen(short: Any, places: Any, long: Any) -> None:
    for row in range(len(long)):
        for at in range(len(places)):
            long[row, places[at]] += short[row, at]
            short[row, at] = 0


@kernel
def project_folded(flat: Any, blocks: Any, folded: Any, work: Any, sums: Any, out: Any) -> None:
    """Fill `out`, and add to ‖B‖², to R Bᵀ, and to the products of R's samples 0, 1, … slices apart.

    Block (i, j) starts at i·down + j·across of `flat`, and is `run` samples at each of `runs` from there.
    """
    (down, across, runs, run), (analysis, negated, places, step) = blocks, folded
    (x, b, short_pull, short_products), (energies, pull, products) = work, sums
    pitch, summed = analysis.shape[1] + LANES, 0
    for row in range(out.shape[1]):
        for column in range(0, out.shape[2], GROUP):
            count = min(GROUP, out.shape[2] - column)
            _fetch(flat, row * down + column * across, (count, across, runs, run), x, 0, pitch)
            for first in range(0, len(analysis), SUMS):
                _project(x, count, pitch, analysis, first, b)
                _remove(x, count, pitch, negated, first, b, short_pull)
                for which in range(min(SUMS, len(out) - first)):
                    energy, into = 0.0, out[first + which, row, column:]
                    for block in range(count):
                        into[block] = b[which, block]
                        energy += np.float64(b[which, block]) ** 2
                    energies[first + which] += energy
            for first in range(0, len(short_products), SUMS):
                _correlate(x, count, pitch, step, first, short_products)
            summed += count
            if summed >= SHORT_SUM or (row == out.shape[1] - 1 and column + count == out.shape[2]):
                _widen(short_pull, places, pull)
                _widen(short_products, places, products)
                summed = 0


@kernel
def gather_blocks(flat: Any, start: int, strides: Any, block: Any, x: Any) -> None:
    """Copy a run of blocks into (blocks, l + 1, at least p), whose padding is zero."""
    (down, across, back), (m2, n2), (count, slices, pitch) = strides, block, x.shape
    out, runs, slices = x.reshape(-1), down * np.arange(m2), slices - 1
    if across == 1:
        for depth in range(slices):
            for offset in runs:
                for at in range(0, count * n2, LANES):
                    prefetch(flat, start + (depth + AHEAD) * back + offset + at)
            _fetch(
                flat, start + depth * back, (count, n2, runs, n2), out, depth * pitch, (slices + 1) * pitch
            )
        return
    for index in range(count):
        for front in range(0, slices, LANES):
            for row in range(m2):
                for column in range(n2):
                    # Unsigned indices spare the test for negative ones.
                    tube, place = (
                        start + row * down + (index * n2 + column) * across,
                        np.uintp(row * n2 + column),
                    )
                    for depth in range(front, min(front + LANES, slices)):
                        x[np.uintp(index), np.uintp(depth), place] = flat[np.uintp(tube + depth * back)]


@helper
def _project_planes(x: Any, offsets: Any, basis: Any, b: Any, pull: Any, left: Any) -> None:
    """From the channels of one block, (channels, whole lanes), set B and each plane's ‖R‖², and add to
    R Bᵀ unless `pull` is empty. A row of `basis` or `pull` spans the channels of its plane."""
    terms, pitch, width = len(basis) // len(x), x.shape[1], basis.shape[1]
    for plane in range(len(offsets) - 1):
        start, size = offsets[plane] * pitch, (offsets[plane + 1] - offsets[plane]) * pitch
        for row in range(offsets[plane] * terms, offsets[plane + 1] * terms):
            sums = repeat(0, x)
            for at in range(0, size, LANES):
                sums = add_product(sums, read(x, start + at, x), read(basis, row * width + at, x))
            b[row] = lane_sum(sums)
        sums = repeat(0, x)
        for at in range(0, size, LANES):
            rest = read(x, start + at, x)
            for row in range(offsets[plane] * terms, offsets[plane + 1] * terms):
                rest = add_product(rest, repeat(-b[row], x), read(basis, row * width + at, x))
            sums = add_product(sums, rest, rest)
            for row in range(offsets[plane], min(offsets[plane + 1], len(pull))):
                place = row * width + at
                write(pull, place, add_product(read(pull, place, x), rest, repeat(b[row], x)))
        left[plane] = lane_sum(sums)


@kernel
def project_run(x: Any, fourier: Any, z: Any, offsets: Any, basis: Any, b: Any, pull: Any, left: Any) -> None:
    """Project blocks as `gather_blocks` leaves them.

    Without a plan for the DFT, they are transformed already.
    """
    for block in range(len(x)):
        channels = x[block, : offsets[-1]]
        if fourier is not None:
            real_dft(channels, fourier, z)
        _project_planes(channels, offsets, basis, b[block], pull, left[block])
