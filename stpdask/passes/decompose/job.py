"""Algorithm 4, step 1, which every task starts from: the source as filled, padded, transformed blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, share, within
from stpdask.kernels.samples.holes import fill_holes, find_holes, may_have_holes
from stpdask.kernels.samples.pixels import pad_to_blocks
from stpdask.kernels.stp.blocks import blocks_under, gather
from stpdask.kernels.stp.kronecker import Basis
from stpdask.kernels.stp.transforms import Transform
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.model import Model
from stpdask.store.workspace import Arrays, Workspace

LARGEST = 1e100
"""Sums of squares of values beyond this, or of data that is all below its inverse, may leave float64."""


def concatenate(first: Arrays, second: Arrays) -> Arrays:
    """Merge the results of a pass whose tasks each give some rows."""
    return {name: np.concatenate([first[name], second[name]]) for name in first}


class TooLargeError(InputError):
    """A sample cannot be squared. It may yet turn out to be a fill value."""

    def __init__(self, message: str, value: float) -> None:
        super().__init__(message)
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.value)


class Panel(NamedTuple):
    window: Window
    pixels: NDArray[Any]
    """Holes filled, and padded to whole blocks."""
    codes: NDArray[np.uint8] | None
    peak: float
    """The largest magnitude, for 64-bit floats; 0 for types whose squares are safe."""

    @property
    def counts(self) -> tuple[int, int]:
        """The number of valid samples, and of all samples with the padding."""
        holes = 0 if self.codes is None else int(np.count_nonzero(self.codes))
        return math.prod(self.window.shape) - holes, self.pixels.size


@dataclass(frozen=True)
class Job:
    """What every task of `decompose` is given: the source, the plan, and where earlier results are."""

    source: Raster
    plan: DecomposePlan
    workspace: Workspace
    fill: NDArray[Any]
    """Per slice, the value of panels that hold only holes."""
    seed: int
    mixing: str = ""
    """The workspace entry with the transform's matrix, if it has one."""
    basis_keys: tuple[tuple[str, range], ...] = ()
    """The workspace entries with the C_kj, each with its planes."""
    most_terms: int = 0
    """How many of them an error target may use, where the plan's are a first guess."""
    estimate: Model | None = None
    """An earlier fit, which fills the holes in place of interpolation."""
    seek_fill: bool = False
    """Whether `project` looks out for undeclared fill values."""
    suffix: str = ""
    """Added to the names of its passes, where it has taken the place of an earlier job."""

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties are left out, so that a job pickles small.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def pass_name(self, name: str) -> str:
        return name + self.suffix

    @cached_property
    def transform(self) -> Transform:
        matrix = None
        if self.plan.spectrum.has_matrix:
            matrix = self.workspace.get(self.mixing)["matrix"]
        return Transform(self.plan.spectrum, self.plan.dtype, matrix)

    def vectors(self) -> NDArray[Any]:
        """Return the C_kj, as (planes, p, K)."""
        if not self.basis_keys:
            return np.ones((self.plan.spectrum.planes, 1, 1))
        return self.stored_vectors(self.basis_keys, range(self.plan.spectrum.planes), self.plan.terms)

    def stored_vectors(
        self, keys: tuple[tuple[str, range], ...], planes: range, columns: int | None = None
    ) -> NDArray[Any]:
        """Read the first columns of these planes' vectors, from workspace entries like `basis_keys`."""
        parts = []
        for key, held in keys:
            start, stop = max(planes.start, held.start), min(planes.stop, held.stop)
            if start < stop:
                vectors = self.workspace.get(key)["vectors"]
                parts.append(vectors[start - held.start : stop - held.start, :, :columns].copy())
        return np.concatenate(parts)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.plan.spectrum, self.vectors(), self.plan.dtype)

    def task_panels(self, tasks: int, index: int) -> Iterator[Panel]:
        """Yield the panels of one of `tasks` equal shares of the tiles."""
        tiles = self.plan.tiles
        for number in share(len(tiles), tasks, index):
            yield from self.panels(tiles[number])

    def is_plain(self, window: Window) -> bool:
        """Return whether a window's pixels are known to need neither filling nor padding."""
        padded = any(side % size for side, size in zip(window.shape, self.plan.block, strict=False))
        return not padded and not may_have_holes(self.source.layout.dtype, self.source.metadata)

    def panels(self, window: Window, whole: bool = False) -> Iterator[Panel]:
        """Yield a window's panels. With `whole`, plain pixels that are in memory come in one piece."""
        source, plan = self.source, self.plan
        if whole and self.is_plain(window) and source.chunks == (1, 1, 1) and not source.locations:
            yield self._prepare(window, source.read(window), None)
            return
        reads = Grid(window, plan.panel) if plan.read_by_panel else [window]
        for read in reads:
            pixels = source.read(read)
            mask = source.mask(read)
            for part in Grid(read, plan.panel):
                place = within(part, read)
                part_mask = None if mask is None else mask[place]
                yield self._prepare(part, pixels[place], part_mask)

    def _prepare(self, window: Window, pixels: NDArray[Any], mask: NDArray[np.bool_] | None) -> Panel:
        codes = find_holes(pixels, self.source.metadata, mask)
        peak = self._checked_peak(pixels, codes)
        # The unscanned parts of a slide already have its background.
        if codes is not None and self.source.metadata.holes.background is None:
            pixels = self._filled(window, pixels, codes)
        return Panel(window, pad_to_blocks(pixels, self.plan.block), codes, peak)

    def _checked_peak(self, pixels: NDArray[Any], codes: NDArray[np.uint8] | None) -> float:
        """Return `Panel.peak`, or refuse valid samples that are too large to square."""
        if pixels.dtype.kind not in "fc" or pixels.real.itemsize < 8:
            return 0.0
        valid = True if codes is None else codes == 0
        peak = float(np.abs(pixels).max(initial=0, where=valid))
        if peak > LARGEST:
            raise TooLargeError(
                (
                    f"{self.source.name} holds {peak:.3g}, which is too large to square; rescale it, or name "
                    f"that value with {Flag('nodata')}"
                ),
                float(pixels[np.abs(pixels) == peak][0].real),
            )
        return peak

    def _filled(self, window: Window, pixels: NDArray[Any], codes: NDArray[np.uint8]) -> NDArray[Any]:
        """Fill the holes from the earlier fit if there is one, and otherwise by interpolation."""
        narrowest = np.complex64 if pixels.dtype.kind == "c" else np.float32
        dtype = np.result_type(self.plan.dtype, narrowest)
        if self.estimate:
            return np.where(codes == 0, pixels, self.estimate.decode(window)).astype(dtype, copy=False)
        return fill_holes(pixels, codes, self.fill, dtype)

    def channels(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Transform whole blocks of pixels to (channels, p, blocks)."""
        return self.transform.forward(gather(pixels, self.plan.block))

    def in_blocks(self, window: Window) -> tuple[slice, slice]:
        """Return the rows and columns of B that a window covers."""
        return blocks_under(window, self.plan.block)
