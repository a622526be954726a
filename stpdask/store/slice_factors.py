"""The factors of the transformed slices themselves: each B and C, and the singular vectors of one B."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata, Raster, Window
from stpdask.base.raster.grid import Grid, within
from stpdask.kernels.stp.linalg import adjoint
from stpdask.store.factored import PATCH_BYTES, FactoredModel, band_rows


def plane_dtype(model: FactoredModel, parts: int) -> np.dtype[Any]:
    """Return the dtype of a real plane (1 part) or a complex one (2), at the model's precision."""
    return np.result_type(model.precision, np.complex64) if parts == 2 else model.precision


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
        self.name, self.metadata, self.locations = f"B of {model.name}", Metadata(), model.locations
        slices, dtype = model.spectrum.slices, plane_dtype(model, model.spectrum.most_parts)
        if len(model.layout.shape) == 2:
            self.layout = Layout(model.sides, "YX", dtype)
        else:
            self.layout = Layout((*model.sides, slices), "YXZ", dtype)
        side = max(1, min(256, math.isqrt(2**20 // slices)))
        self.chunks = (min(side, model.sides[0]), min(side, model.sides[1]), slices)

    def read(self, window: Window) -> NDArray[Any]:
        model, terms = self.model, self.model.ranks.shape[1]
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
        self.metadata, self.locations = Metadata(), model.locations
        self.span = model.span(model.spectrum.plane_of_slice[index] * model.ranks.shape[1] + term)
        rows = model.sides[axis]
        self.layout = Layout((rows, self.span.rank), "YX", plane_dtype(model, self.span.parts))
        self.chunks = (band_rows(rows, max(1, self.span.rank)), self.span.rank, 1)

    def read(self, window: Window) -> NDArray[Any]:
        start, parts = self.span.column, self.span.parts
        columns = slice(start + parts * window.columns.start, start + parts * window.columns.stop)
        real = self.model.arrays.read("uv"[self.axis], (window.rows, columns))
        vectors = np.ascontiguousarray(real, self.model.precision).view(self.layout.dtype)[..., None]
        return vectors.conj() if self.model.spectrum.conjugated[self.index] else vectors
