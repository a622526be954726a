"""The paper's U, S and V, as rasters that are worked out from a store a window at a time."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata, Raster, Window
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.kernels.stp.linalg import complement
from stpdask.store.factored import FactoredModel, Span
from stpdask.store.slice_factors import factor_chunks, factor_layout


class _Factor(Raster):
    """Gives one term's planes, transformed back along mode 3. A matrix has matrices as its factors."""

    def __init__(self, model: FactoredModel, term: int, name: str, sides: tuple[int, int]) -> None:
        self.model, self.term = model, term
        self.name = f"{name} of {model.name}"
        narrowest = np.complex64 if model.spectrum.complex_input else np.float32
        self.layout = factor_layout(model, sides, np.result_type(model.precision, narrowest))
        self.metadata = Metadata()
        self.chunks = factor_chunks(model, sides)
        self.locations = model.locations

    @abstractmethod
    def _fill(self, window: Window, planes: NDArray[Any], spans: list[Span]) -> None:
        """Set the window of every plane, (planes, rows, columns), which starts as zeros."""

    def read(self, window: Window) -> NDArray[Any]:
        model = self.model
        planes = np.zeros(
            (model.spectrum.planes, *window.shape[:2]), np.result_type(model.precision, np.complex64)
        )
        terms = model.ranks.shape[1]
        self._fill(window, planes, [model.span(plane * terms + self.term) for plane in range(len(planes))])
        if not planes.any():
            return np.zeros(window.shape, self.layout.dtype)
        return model.unitary.inverse(model.spectrum.pack(planes), window.slices).transpose(1, 2, 0)

    def read_memory(self, shape: Shape) -> int:
        planes = 5 * shape[0] * shape[1] * self.model.spectrum.channels * self.model.precision.itemsize
        rows = shape[0] + shape[1] + int(self.model.ranks.max())
        return planes + 2 * rows * self.model.row_bytes + self.model.read_memory((1, 1, 1))


class _Vectors(_Factor):
    """Gives U (axis 0) or V (axis 1). If it is `complete`, its columns go on to make a unitary matrix."""

    def __init__(self, model: FactoredModel, term: int, axis: int, columns: int, complete: bool) -> None:
        super().__init__(model, term, "UV"[axis], (model.sides[axis], columns))
        self.axis, self.complete = axis, complete

    def _fill(self, window: Window, planes: NDArray[Any], spans: list[Span]) -> None:
        rows = self.model.vector_rows(self.axis, window.rows)
        start, stop = window.columns.start, window.columns.stop
        for plane, span in zip(planes, spans, strict=True):
            kept = span.vectors(rows)[0, :, start:stop]
            plane[:, : kept.shape[1]] = kept
        if self.complete:
            self._fill_complement(window, planes, spans, rows)

    def _fill_complement(
        self, window: Window, planes: NDArray[Any], spans: list[Span], rows: NDArray[Any]
    ) -> None:
        """Set the columns past each plane's rank. `rows` are the stored vectors under the window's rows."""
        start, stop = window.columns.start, window.columns.stop
        largest_rank = max(1, *(span.rank for span in spans))
        top = self.model.vector_rows(self.axis, slice(0, largest_rank))
        others = self.model.vector_rows(self.axis, window.columns)
        for plane, span in zip(planes, spans, strict=True):
            first = max(span.rank, start)
            if first < stop:
                plane[:, first - start :] = complement(
                    span.vectors(top)[0, : span.rank],
                    span.vectors(rows)[0],
                    span.vectors(others)[0, first - start :],
                    (window.rows.start, first),
                )


class _Diagonal(_Factor):
    """Gives S, whose planes have the blocks σ·C along their diagonals."""

    def _fill(self, window: Window, planes: NDArray[Any], spans: list[Span]) -> None:
        m2, n2 = self.model.block
        rows, columns, _ = window
        first = max(rows.start // m2, columns.start // n2)
        stop = min(ceil_div(rows.stop, m2), ceil_div(columns.stop, n2), max(span.rank for span in spans))
        if first >= stop:
            return
        blocks = self.model.blocks()[:, self.term]
        sigma = self.model.singular_values(self.term)
        for index in range(first, stop):
            # The block's corner in the window, which is negative if the window cuts it.
            y, x = index * m2 - rows.start, index * n2 - columns.start
            into = planes[:, max(y, 0) : y + m2, max(x, 0) : x + n2]
            part = blocks[:, max(-y, 0) :, max(-x, 0) :][:, : into.shape[1], : into.shape[2]]
            into[...] = sigma[:, index, None, None] * part


def factor_tensors(model: FactoredModel, term: int, full_matrices: bool) -> tuple[Raster, Raster, Raster]:
    """Return U, S and V, padded with zeros to the term's largest rank, or with square unitary U and V."""
    rank = max(1, int(model.ranks[:, term].max()))
    left, right = model.sides if full_matrices else (rank, rank)
    return (
        _Vectors(model, term, 0, left, full_matrices),
        _Diagonal(model, term, "S", (left * model.block[0], right * model.block[1])),
        _Vectors(model, term, 1, right, full_matrices),
    )
