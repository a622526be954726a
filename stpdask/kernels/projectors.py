"""`kronecker.Projector`, compiled, for real input. They always measure what is left of a block."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from stpdask.base.grid import round_up
from stpdask.kernels.block_loops import GROUP, SUMS, gather_blocks, project_folded, project_planes
from stpdask.kernels.blocks import CACHE_SAMPLES
from stpdask.kernels.kronecker import Projector, Totals, octaves
from stpdask.kernels.lanes import LANES
from stpdask.kernels.transforms import Transform

LEAST_RUN = 4
"""Blocks gathered at once however long their tubes, so that they share cache lines."""


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """A vector that straddles two cache lines takes twice as long."""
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
            both = _aligned_zeros(shape, self.transform.dtype)
            both[:, : basis.rows, : len(places)] = (blocks[places] / weights).T, -blocks[places].T
            return _Folded(both[0], both[1], places, step)

        places = np.arange(len(blocks))
        return folded(places.reshape(spectrum.slices, -1).T.ravel(), 1), folded(places, basis.size)

    def project(self, pixels: NDArray[Any], totals: Totals) -> NDArray[Any]:
        (m2, n2), (rows, columns, slices), dtype = self.block, pixels.shape, self.transform.dtype
        pixels = pixels if _in_runs(pixels) else np.array(pixels, order="C")
        down, across, back = (stride // pixels.itemsize for stride in pixels.strides)
        planar, runs = across == 1 and slices > 1, down * np.arange(m2)
        runs = np.add.outer(back * np.arange(slices), runs).ravel() if planar else runs
        span = 1 + (rows - 1) * down + (columns - 1) * across + (slices - 1) * back
        flat = as_strided(pixels, (span,), (pixels.itemsize,), writeable=False)
        folded, lags = self._orders[planar], round_up(slices, SUMS)
        sums, width = folded.analysis.shape
        # The last block's lags read past its end, into spare rows; those products are not used.
        room = _aligned_zeros((sums + lags + GROUP + lags, width + LANES), dtype).reshape(-1)
        short = room[: (sums + lags) * width].reshape(-1, width)
        work = room[short.size :], np.empty((SUMS, GROUP), dtype), short[:sums], short[sums:]
        out = np.empty((self.basis.rows, rows // m2, columns // n2), dtype)
        blocks = (m2 * down, n2 * across, runs, n2 if planar else n2 * slices)
        project_folded(flat, blocks, tuple(folded), work, tuple(totals.values()), out)
        return out

    def finish(self, totals: Totals) -> Totals:
        spectrum, slices = self.basis.spectrum, self.basis.spectrum.slices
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
    """Whether each row lies together in memory, whole or slice by slice, and no axis runs backwards."""
    (_, across, back), item, slices = pixels.strides, pixels.itemsize, pixels.shape[2]
    regular = pixels.flags.aligned and all(stride >= 0 and stride % item == 0 for stride in pixels.strides)
    return regular and (across == item or (across, back) == (slices * item, item))


class TubeProjector(Projector):
    """For many slices. A few blocks at a time are gathered, transformed and projected within the cache."""

    def start(self) -> Totals:
        pull = np.zeros((self.basis.rows * self.check, self._basis.shape[1]))
        return super().start() | {"pull": pull, "octaves": octaves(np.zeros(0))}

    @cached_property
    def _paired(self) -> bool:
        """Whether the transform leaves a real beside each imaginary part, in real planes too."""
        return self.basis.spectrum.halved and not self.transform.dense

    @cached_property
    def _planes(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        spectrum = self.basis.spectrum
        starts = 2 * np.arange(spectrum.planes + 1) if self._paired else spectrum.offsets
        return starts * self.basis.size, spectrum.offsets * self.basis.terms

    @cached_property
    def _basis(self) -> NDArray[Any]:
        basis, most = self.basis, int(self.basis.spectrum.parts.max())
        rows = _aligned_zeros((basis.rows, most * basis.size), self.transform.dtype)
        for batch, real in basis.batches(0):
            into = self._as_stacked(
                rows[batch.channels.start * basis.terms : batch.channels.stop * basis.terms]
            )
            into[:, : batch.parts] = real.swapaxes(1, 2).reshape(len(into), batch.parts, -1)
        return rows

    def _as_stacked(self, rows: NDArray[Any]) -> NDArray[Any]:
        """A view as (rows, parts, p)."""
        if self._paired:
            return rows.reshape(len(rows), -1, 2).swapaxes(1, 2)
        return rows.reshape(len(rows), -1, self.basis.size)

    def project(self, pixels: NDArray[Any], totals: Totals) -> NDArray[Any]:
        (m2, n2), spectrum, dtype = self.block, self.basis.spectrum, self.transform.dtype
        rows, columns, slices = pixels.shape[0] // m2, pixels.shape[1] // n2, pixels.shape[2]
        step = max(1, CACHE_SAMPLES // 4 // (slices * m2 * n2))
        run = min(columns, max(LEAST_RUN, step))
        b, left = (
            np.empty((rows * columns, self.basis.rows), dtype),
            np.empty((rows * columns, spectrum.planes), dtype),
        )
        room, pull = np.empty((run, slices, m2, n2), dtype), _aligned_zeros(totals["pull"].shape, dtype)
        pixels = as_strided(pixels, writeable=False)  # Numba would compile again for a writable array
        for row in range(rows):
            for column in range(0, columns, run):
                x = room[: min(run, columns - column)]
                gather_blocks(pixels, row * m2, column * n2, x)
                for first in range(0, len(x), step):
                    tubes = x[first : first + step].reshape(-1, slices, m2 * n2)
                    planes = self.transform.of_blocks(tubes).view(dtype).reshape(len(tubes), -1)
                    start = row * columns + column + first
                    place = slice(start, start + len(tubes))
                    project_planes(planes, self._planes, self._basis, b[place], pull, left[place])
        totals["residuals"] += left.sum(axis=0, dtype=float)
        totals["energies"] += np.einsum("ik,ik->k", b, b, dtype=float)
        totals["pull"] += pull
        totals["octaves"] += octaves(left @ spectrum.weights)
        return b.T.reshape(-1, rows, columns)

    def finish(self, totals: Totals) -> Totals:
        found = super().start() | {name: totals[name] for name in ("energies", "residuals")}
        for batch in self.basis.spectrum.batches() if self.check else ():
            own = self._as_stacked(totals["pull"][batch.channels])[:, : batch.parts]
            own = own.reshape(batch.count, batch.parts, -1).swapaxes(1, 2)
            found["pull"][batch.planes, : own.shape[1], : batch.parts] = own
        return super().finish(found) | {"octaves": totals["octaves"]}
