"""`kronecker.Projector`, compiled, for real input. They always measure what is left of a block."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from stpdask.base.raster.grid import round_up
from stpdask.kernels.jit.vectors import LANES
from stpdask.kernels.stp.block_loops import GROUP, SUMS, gather_blocks, project_folded, project_run
from stpdask.kernels.stp.blocks import CACHE_SAMPLES
from stpdask.kernels.stp.fourier import WIDTH, plan_fourier
from stpdask.kernels.stp.kronecker import Projector, Totals
from stpdask.kernels.stp.transforms import Transform

LEAST_RUN = 4
"""Blocks gathered at once however long their tubes, so that they share cache lines."""


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Return zeros that start on a vector's boundary. One that straddles two cache lines is half as fast."""
    room = np.zeros(math.prod(shape) + LANES, dtype)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + len(room) - LANES].reshape(shape)


class _Folded(NamedTuple):
    """The basis for a block's samples in the order of their memory."""

    analysis: NDArray[Any]
    negated: NDArray[Any]
    """Minus the block that each coefficient stands for."""
    places: NDArray[np.intp]
    """Where each sample is in (l, p)."""
    step: int
    """From a sample to the same pixel of the next slice."""


class FoldedProjector(Projector):
    """For a few slices. With the transform folded into the C_kj, a real coefficient is one dot product
    with a block's raw samples, and the planes' residuals follow from the Gram matrix of R's tubes."""

    def start(self) -> Totals:
        samples = self.basis.spectrum.slices * self.basis.size
        pull, products = (np.zeros((rows, samples)) for rows in (self.basis.rows, self.basis.spectrum.slices))
        return {"energies": np.zeros(self.basis.rows), "pull": pull, "products": products}

    @cached_property
    def _wide(self) -> Transform:
        return Transform(self.basis.spectrum, np.float64, self.transform.matrix)

    @cached_property
    def _orders(self) -> tuple[_Folded, _Folded]:
        """For samples that lie a pixel at a time, and a slice at a time."""
        basis, spectrum = self.basis, self.basis.spectrum
        blocks = self._wide.inverse(basis.expand(np.eye(basis.rows))).reshape(-1, basis.rows)
        weights = np.repeat(spectrum.weights, spectrum.parts * basis.terms)

        def folded(places: NDArray[np.intp], step: int) -> _Folded:
            shape = (2, round_up(basis.rows, SUMS), round_up(len(places), LANES))
            both = aligned_zeros(shape, self.transform.dtype)
            both[:, : basis.rows, : len(places)] = (blocks[places] / weights).T, -blocks[places].T
            return _Folded(both[0], both[1], places, step)

        places = np.arange(len(blocks))
        return folded(places.reshape(spectrum.slices, -1).T.ravel(), 1), folded(places, basis.size)

    def project(self, pixels: NDArray[Any], totals: Totals) -> NDArray[Any]:
        m2, n2 = self.block
        rows, columns, slices = pixels.shape
        dtype = self.transform.dtype
        if not _in_runs(pixels):
            pixels = np.array(pixels, order="C")
        flat, (down, across, back) = _flat(pixels)

        # A block lies in memory as runs of samples: one for each row, or for each row of each slice.
        by_pixel, by_slice = self._orders
        runs = down * np.arange(m2)
        if across == 1 and slices > 1:
            folded = by_slice
            runs = np.add.outer(back * np.arange(slices), runs).ravel()
            run_length = n2
        else:
            folded = by_pixel
            run_length = n2 * slices

        lags = round_up(slices, SUMS)
        sums, width = folded.analysis.shape
        # The last block's lags read past its end, into spare rows; those products are not used.
        room = aligned_zeros((sums + lags + GROUP + lags, width + LANES), dtype).reshape(-1)
        short = room[: (sums + lags) * width].reshape(-1, width)
        work = room[short.size :], np.empty((SUMS, GROUP), dtype), short[:sums], short[sums:]
        out = np.empty((self.basis.rows, rows // m2, columns // n2), dtype)
        blocks = (m2 * down, n2 * across, runs, run_length)
        project_folded(flat, blocks, tuple(folded), work, tuple(totals.values()), out)
        return out

    def finish(self, totals: Totals) -> Totals:
        spectrum = self.basis.spectrum
        slices = spectrum.slices
        first, second = np.indices((slices, slices))
        by_lag = totals["products"].reshape(slices, slices, -1).sum(axis=2)
        tubes = by_lag[abs(first - second), np.minimum(first, second)]
        mixing = self._wide.forward(np.eye(slices)[:, None])[:, 0]
        residuals = np.add.reduceat(((mixing @ tubes) * mixing).sum(axis=1), spectrum.offsets[:-1])
        found = super().start() | {"energies": totals["energies"], "residuals": np.maximum(residuals, 0)}
        if self.check:
            pull = self._wide.forward(totals["pull"].T.reshape(slices, -1, slices))
            for plane, (start, parts) in enumerate(zip(spectrum.offsets, spectrum.parts, strict=False)):
                own = pull[start : start + parts, :, start : start + parts].reshape(-1, parts)
                found["pull"][plane, : len(own), :parts] = own
        return super().finish(found)


def _in_runs(pixels: NDArray[Any]) -> bool:
    """Return whether each row lies together in memory, whole or slice by slice."""
    _, across, back = pixels.strides
    item = pixels.itemsize
    return across == item or (across, back) == (pixels.shape[2] * item, item)


def _flat(pixels: NDArray[Any]) -> tuple[NDArray[Any], tuple[int, ...]]:
    """Return the memory from the first sample to the last, and the strides in samples."""
    item = pixels.itemsize
    if not pixels.flags.aligned or any(stride < 0 or stride % item for stride in pixels.strides):
        pixels = np.array(pixels, order="C")
    strides = tuple(stride // item for stride in pixels.strides)
    span = 1 + sum((side - 1) * stride for side, stride in zip(pixels.shape, strides, strict=True))
    return as_strided(pixels, (span,), (item,), writeable=False), strides


def gathered_runs(
    pixels: NDArray[Any], block: tuple[int, int], dtype: Any, most: int | None = None
) -> Iterator[tuple[tuple[int, slice], NDArray[Any]]]:
    """Yield runs of neighbouring blocks that fit the cache, as floats, each with its place among them.

    A run is (blocks, l + 1, p padded with zeros to whole vectors), and is overwritten by the next.
    """
    m2, n2 = block
    flat, strides = _flat(pixels)
    rows, columns, slices = pixels.shape[0] // m2, pixels.shape[1] // n2, pixels.shape[2]
    pitch = round_up(m2 * n2, WIDTH)
    run = min(columns, most or columns, max(LEAST_RUN, CACHE_SAMPLES // 4 // (slices * pitch)))
    room = aligned_zeros((run, slices + 1, pitch), dtype)
    for row, column in itertools.product(range(rows), range(0, columns, run)):
        x = room[: min(run, columns - column)]
        x[..., m2 * n2 :] = 0
        gather_blocks(flat, row * m2 * strides[0] + column * n2 * strides[1], strides, block, x)
        yield (row, slice(column, column + run)), x


class TubeProjector(Projector):
    """For many slices. A few blocks at a time are gathered, transformed and projected within the cache."""

    def start(self) -> Totals:
        checked_rows = self.basis.rows if self.check else 0
        pull = np.zeros((checked_rows, *self._basis.shape[1:]))
        return super().start() | {"pull": pull}

    @cached_property
    def _basis(self) -> NDArray[Any]:
        """(rows, parts, p), with zeros up to whole vectors."""
        basis = self.basis
        most = int(basis.spectrum.parts.max())
        rows = aligned_zeros((basis.rows, most, round_up(basis.size, WIDTH)), self.transform.dtype)
        for batch, real in basis.batches(0):
            into = rows[batch.channels.start * basis.terms : batch.channels.stop * basis.terms]
            into[:, : batch.parts, : basis.size] = real.swapaxes(1, 2).reshape(len(into), batch.parts, -1)
        return rows

    @cached_property
    def _fourier(self) -> tuple[Any, ...] | None:
        spectrum = self.basis.spectrum
        if not spectrum.halved:
            return None
        return tuple(plan_fourier(spectrum.slices, self.transform.dtype))

    def project(self, pixels: NDArray[Any], totals: Totals) -> NDArray[Any]:
        m2, n2 = self.block
        spectrum = self.basis.spectrum
        dtype = self.transform.dtype
        rows, columns, slices = pixels.shape[0] // m2, pixels.shape[1] // n2, pixels.shape[2]
        z = aligned_zeros((2 * slices, WIDTH), dtype)
        b = np.empty((rows, columns, self.basis.rows), dtype)
        left = np.empty((rows, columns, spectrum.planes), dtype)
        basis = self._basis.reshape(len(self._basis), -1)
        pull = aligned_zeros((len(totals["pull"]), basis.shape[1]), dtype)
        for place, x in gathered_runs(pixels, self.block, dtype):
            if not self._fourier:  # the kernel does only the DFT itself
                x = np.ascontiguousarray(self.transform.of_blocks(x[:, :slices]))
            project_run(x, self._fourier, z, spectrum.offsets, basis, b[place], pull, left[place])
        totals["residuals"] += left.sum(axis=(0, 1), dtype=float)
        totals["energies"] += np.einsum("ijk,ijk->k", b, b, dtype=float)
        totals["pull"] += pull.reshape(totals["pull"].shape)
        return b.transpose(2, 0, 1)

    def finish(self, totals: Totals) -> Totals:
        found = super().start() | {name: totals[name] for name in ("energies", "residuals")}
        if self.check:
            for batch in self.basis.spectrum.batches():
                own = totals["pull"][batch.channels, : batch.parts, : self.basis.size]
                own = own.reshape(batch.count, batch.parts, -1).swapaxes(1, 2)
                found["pull"][batch.planes, : own.shape[1], : batch.parts] = own
        return super().finish(found)
