"""`kronecker.GramSum`, compiled, for real stacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import round_up
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import LANES, add_product, read, repeat, write
from stpdask.kernels.stp.fourier import WIDTH, plan_fourier, real_dft
from stpdask.kernels.stp.kronecker import GramSum
from stpdask.kernels.stp.projectors import aligned_zeros, gathered_runs
from stpdask.kernels.stp.transforms import Transform

BATCH = 128
"""Blocks whose products are summed in the kernels' precision. Fewer would spend more on widening the sums."""
ROWS = 4
"""The rows of a Gram matrix, each `WIDTH` columns long, that one loop keeps in registers."""


class CompiledGramSum(GramSum):
    """Blocks are transformed a few at a time within the cache, and multiplied a batch at a time."""

    def __init__(self, transform: Transform, planes: range, block: tuple[int, int]) -> None:
        super().__init__(transform, planes, block)
        spectrum, dtype = transform.spectrum, transform.dtype
        pitch = round_up(block[0] * block[1], WIDTH)
        self._fourier = tuple(plan_fourier(spectrum.slices, dtype)) if spectrum.halved else None
        self._z = aligned_zeros((2 * spectrum.slices, WIDTH), dtype)
        self._batch = aligned_zeros((spectrum.slices, 0, pitch), dtype)
        """(channels, blocks, p), so that each plane's blocks lie together."""
        self._padded_shift = aligned_zeros((spectrum.slices, pitch), dtype)
        self._padded_sums = aligned_zeros((spectrum.slices, pitch), dtype)
        sides = aligned_zeros((2, 2 * BATCH, pitch), dtype)
        self._work = sides[0], sides[1], aligned_zeros((pitch, pitch), dtype)

    def add(self, pixels: NDArray[Any]) -> None:
        slices, pitch = pixels.shape[2], self._batch.shape[2]
        # A batch takes no more room than the panel would as floats.
        room = min(BATCH, max(1, pixels.shape[0] * pixels.shape[1] // pitch))
        if self._batch.shape[1] < room:
            self._batch = aligned_zeros((slices, room, pitch), self._batch.dtype)
        filled = 0
        for _, x in gathered_runs(pixels, self.block, self._batch.dtype, most=room):
            if filled + len(x) > room:
                self._add_batch(filled)
                filled = 0
            if self._fourier:
                _transform_into(x, self._fourier, self._z, self._batch, filled)
            else:
                channels = self.transform.of_blocks(x[:, :slices])
                self._batch[:, filled : filled + len(x)] = channels.swapaxes(0, 1)
            filled += len(x)
        self._add_batch(filled)

    def _add_batch(self, count: int) -> None:
        x = self._batch
        size = self._packed.shape[1]
        if self._shift is None:
            self._padded_shift[...] = x[:, :count].mean(axis=1)
            self._shift = self._padded_shift[:, :size, None]
        offsets = self.spectrum.offsets[self.planes.start : self.planes.stop + 1]
        _add_grams(x, count, offsets, self._padded_shift, self._work, self._padded_sums, self._packed)
        self._sums[..., 0] += self._padded_sums[:, :size]
        self._count += count


@kernel
def _transform_into(x: Any, fourier: Any, z: Any, batch: Any, first: int) -> None:
    """Transform a run of blocks, and put them into the batch from its block `first` on."""
    for block in range(len(x)):
        real_dft(x[block, :-1], fourier, z)
    channels, room, pitch = batch.shape
    for channel in range(channels):
        for block in range(len(x)):
            source, target = (
                (block * (channels + 1) + channel) * pitch,
                (channel * room + first + block) * pitch,
            )
            for at in range(0, pitch, LANES):
                write(batch, target + at, read(x, source + at, x))


@helper
def _shift_plane(x: Any, count: int, channel: int, parts: int, shift: Any, work: Any, sums: Any) -> None:
    """Set the two factors of `kronecker._packed_gram`, with a row for each part and block."""
    (left, right, _), (_, room, pitch) = work, x.shape
    for part in range(parts):
        own = (channel + part) * pitch
        for at in range(0, pitch, LANES):
            write(sums, own + at, repeat(0, x))
        for block in range(count):
            for at in range(0, pitch, LANES):
                shifted = read(x, own * room + block * pitch + at, x) - read(shift, own + at, x)
                write(right, (part * count + block) * pitch + at, shifted)
                write(sums, own + at, read(sums, own + at, x) + shifted)
    for at in range(0, count * pitch, LANES):
        real = read(right, at, x)
        if parts == 1:
            write(left, at, real)
        else:
            imag = read(right, count * pitch + at, x)
            write(left, at, real + imag)
            write(left, count * pitch + at, imag - real)


@helper
def _add_row(sums: Any, factor: Any, low: Any, high: Any) -> Any:
    return add_product(sums[0], factor, low), add_product(sums[1], factor, high)


@helper
def _keep_row(out: Any, at: int, sums: Any) -> None:
    write(out, at, sums[0])
    write(out, at + LANES, sums[1])


@helper
def _multiply(left: Any, right: Any, terms: int, size: int, out: Any) -> None:
    """Set `out` to the first `size` rows of leftᵀ right, over `terms` rows of each."""
    pitch = right.shape[1]
    for column in range(0, pitch, WIDTH):
        for row in range(0, size, ROWS):
            s0 = s1 = s2 = s3 = (repeat(0, out), repeat(0, out))
            for term in range(terms):
                low, high = (
                    read(right, term * pitch + column, out),
                    read(right, term * pitch + column + LANES, out),
                )
                # Unsigned indices spare the test for negative ones.
                k = np.uintp(term)
                s0 = _add_row(s0, repeat(left[k, np.uintp(row)], out), low, high)
                s1 = _add_row(s1, repeat(left[k, np.uintp(row + 1)], out), low, high)
                s2 = _add_row(s2, repeat(left[k, np.uintp(row + 2)], out), low, high)
                s3 = _add_row(s3, repeat(left[k, np.uintp(row + 3)], out), low, high)
            at = row * pitch + column
            _keep_row(out, at, s0)
            _keep_row(out, at + pitch, s1)
            _keep_row(out, at + 2 * pitch, s2)
            _keep_row(out, at + 3 * pitch, s3)


@kernel
def _add_grams(x: Any, count: int, offsets: Any, shift: Any, work: Any, sums: Any, packed: Any) -> None:
    """Add the planes of a batch of blocks to `packed`, and set `sums` to their sums after the shift."""
    (left, right, short), size = work, packed.shape[1]
    for plane in range(len(packed)):
        parts = offsets[plane + 1] - offsets[plane]
        _shift_plane(x, count, offsets[plane], parts, shift, work, sums)
        _multiply(left, right, parts * count, size, short)
        for row in range(size):
            into, found = packed[plane, row], short[row]
            for column in range(size):
                into[column] += found[column]
