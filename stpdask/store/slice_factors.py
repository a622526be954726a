"""The factors of the transformed slices themselves: each B and C, and the singular vectors of one B."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata, Raster, Window
from stpdask.base.raster.grid import Grid, Shape, within
from stpdask.kernels.stp.linalg import adjoint
from stpdask.store.factored import PATCH_BYTES, FactoredModel, band_rows

CHUNK_SIDE, CHUNK_SAMPLES = 256, 2**20
"""Bounds on a chunk of a factor. Larger chunks make fewer tasks, which each need more memory."""


def plane_dtype(model: FactoredModel, parts: int) -> np.dtype[Any]:
    """Return the dtype of a real plane (1 part) or a complex one (2), at the model's precision."""
    if parts == 2:
        return np.result_type(model.precision, np.complex64)
    return model.precision


def factor_layout(model: FactoredModel, sides: tuple[int, int], dtype: np.dtype[Any]) -> Layout:
    """Return the layout of a factor with these sides and the model's slices. A matrix has a matrix."""
    if len(model.layout.shape) == 2:
        return Layout(sides, "YX", dtype)
    return Layout((*sides, model.spectrum.slices), "YXZ", dtype)


def factor_chunks(model: FactoredModel, sides: tuple[int, int]) -> Shape:
    """Return the chunks of a factor with these sides: squares that have all the slices."""
    slices = model.spectrum.slices
    side = max(1, min(CHUNK_SIDE, math.isqrt(CHUNK_SAMPLES // slices)))
    return min(side, sides[0]), min(side, sides[1]), slices


def blocks_of(model: FactoredModel, term: int) -> NDArray[Any]:
    """Return one term's C of every transformed slice, as (m2, n2, l)."""
    spectrum = model.spectrum
    blocks = model.blocks()[spectrum.plane_of_slice, term].transpose(1, 2, 0)
    np.conjugate(blocks, out=blocks, where=spectrum.conjugated)
    if spectrum.most_parts == 1:
        blocks = blocks.real
    return blocks.astype(plane_dtype(model, spectrum.most_parts))


class Coefficients(Raster):
    """Gives one term's B of every transformed slice, m1 x n1 x l. A matrix has a matrix."""

    def __init__(self, model: FactoredModel, term: int) -> None:
        self.model, self.term = model, term
        self.name = f"B of {model.name}"
        self.metadata = Metadata()
        self.locations = model.locations
        self.layout = factor_layout(model, model.sides, plane_dtype(model, model.spectrum.most_parts))
        self.chunks = factor_chunks(model, model.sides)

    def read(self, window: Window) -> NDArray[Any]:
        model = self.model
        terms = model.ranks.shape[1]
        out = np.zeros((window.shape[2], *window.shape[:2]), self.layout.dtype).transpose(1, 2, 0)
        planes = model.spectrum.plane_of_slice[window.slices]
        side = max(1, PATCH_BYTES // model.row_bytes)
        for patch in Grid(window, (side, side, model.spectrum.slices)):
            u, v = model.vector_rows(0, patch.rows), model.vector_rows(1, patch.columns)
            into = out[within(patch, window)]
            for place in np.flatnonzero(model.ranks[planes, self.term]):
                span = model.span(planes[place] * terms + self.term)
                scaled = span.vectors(u)[0] * span.values(model.sigma).astype(model.precision)
                into[..., place] = scaled @ adjoint(span.vectors(v)[0])
        return np.conjugate(out, out=out, where=model.spectrum.conjugated[window.slices])


class SingularVectors(Raster):
    """Gives the U (axis 0) or the V (axis 1) of one B, as a matrix. Only its own columns are read."""

    def __init__(self, model: FactoredModel, index: int, term: int, axis: int) -> None:
        """`index` is that of the transformed slice."""
        self.model, self.index, self.term, self.axis = model, index, term, axis
        self.name = f"{'UV'[axis]} of slice {index} of {model.name}"
        self.metadata = Metadata()
        self.locations = model.locations
        self.span = model.span(model.spectrum.plane_of_slice[index] * model.ranks.shape[1] + term)
        rows = model.sides[axis]
        self.layout = Layout((rows, self.span.rank), "YX", plane_dtype(model, self.span.parts))
        self.chunks = (band_rows(rows, max(1, self.span.rank)), self.span.rank, 1)

    def read(self, window: Window) -> NDArray[Any]:
        start, parts = self.span.column, self.span.parts
        columns = slice(start + parts * window.columns.start, start + parts * window.columns.stop)
        real = self.model.arrays.read("uv"[self.axis], (window.rows, columns))
        vectors = np.ascontiguousarray(real, self.model.precision).view(self.layout.dtype)[..., None]
        if self.model.spectrum.conjugated[self.index]:
            return vectors.conj()
        return vectors
