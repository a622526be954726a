"""Products with a model, from its factors alone.

Each transformed slice is a sum of terms (U Σ Vᴴ) ⊗ C, so its product with a matrix x takes three steps:
contract the rows of x with Vᴴ, apply Σ and C, and expand with U. Between them stands a *core*, of shape
(triples, a side of C, columns of x). No step needs more than a band of U or V, and no B is ever formed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.linalg import adjoint
from stpdask.kernels.stp.transforms import Spectrum, Transform
from stpdask.store.factored import PATCH_BYTES, FactoredModel, Span

U, V = 0, 1
"""The axes of `FactoredModel.vector_rows`."""


class _Group(NamedTuple):
    """Holds matrices that are multiplied in one call."""

    span: Span
    planes: NDArray[np.intp]
    """The plane of each."""
    triples: slice
    """Their place in a core."""

    def part_of(self, core: NDArray[Any]) -> NDArray[Any]:
        """Return a view of their part of a core, as (matrices, rank, side·columns)."""
        return core[self.triples].reshape(self.span.matrices, self.span.rank, -1)


class Products:
    """Has the steps of a product with all of a model's terms, or with one.

    Tensors are rows x columns x slices. They must be real unless `takes_complex`.
    """

    def __init__(self, model: FactoredModel, precision: np.dtype[Any], term: int | None = None) -> None:
        self.model = model
        spectrum = model.spectrum
        matrix = model.transform.matrix
        precision = np.result_type(model.precision, precision)
        self.takes_complex = spectrum.complex_input
        self._phase = 1
        if spectrum.slices == 1 and matrix is not None:
            # One slice has the ordinary product. Its 1 x 1 transform is only a factor of the model.
            self._phase = matrix.item().conjugate()
            matrix = None
            spectrum = Spectrum("identity", (1,), spectrum.complex_input)
        self._transform = Transform(spectrum, precision, matrix)
        complex_ = np.result_type(precision, np.complex64)
        self.dtype = complex_ if self.takes_complex else precision
        """The dtype of tensors."""
        self.core_dtype = complex_ if spectrum.most_parts == 2 else precision
        self._groups = list(_groups(model, term))
        self.triples = self._groups[-1].triples.stop if self._groups else 0

    @cached_property
    def _blocks(self) -> NDArray[Any]:
        """The C of each matrix."""
        blocks = self._phase * self.model.blocks().reshape(-1, *self.model.block)
        return blocks if self.core_dtype.kind == "c" else blocks.real

    def contract(self, axis: int, first_block: int, tensor: NDArray[Any]) -> NDArray[Any]:
        """Return the core Uᴴ ⋉ tensor, or Vᴴ ⋉ tensor, of the rows that start at this block.

        A last block that is not whole is filled with zeros. The cores of all bands of rows add up.
        """
        side = self.model.block[axis]
        rows, columns, _ = tensor.shape
        if rows % side:
            tensor = np.pad(tensor, ((0, -rows % side), (0, 0), (0, 0)))
        planes = self._transform.forward(tensor.transpose(2, 0, 1))
        planes = self._transform.spectrum.unpack(planes)
        planes = planes.reshape(len(planes), -1, side * columns)
        core = np.zeros((self.triples, side, columns), self.core_dtype)
        for band, vectors in self._bands(axis, first_block, planes.shape[1]):
            for group in self._groups:
                own = planes[group.planes, band]
                if group.span.parts == 1:  # a real product takes a quarter of the time
                    own = np.ascontiguousarray(own.real)
                group.part_of(core)[...] += adjoint(group.span.vectors(vectors)) @ own
        return core

    def apply_blocks(self, axis: int, core: NDArray[Any]) -> NDArray[Any]:
        """Return S times a core that was contracted with V, or Sᴴ times one that was contracted with U."""
        blocks = adjoint(self._blocks) if axis == U else self._blocks
        out = np.empty((self.triples, blocks.shape[1], core.shape[2]), self.core_dtype)
        for span, _, triples in self._groups:
            own = blocks[span.first : span.first + span.matrices, None]
            product = own @ core[triples].reshape(span.matrices, span.rank, *core.shape[1:])
            product *= span.values(self.model.sigma)[..., None, None]
            out[triples] = product.reshape(-1, *out.shape[1:])
        return out

    def expand(self, axis: int, rows: slice, core: NDArray[Any]) -> NDArray[Any]:
        """Return these rows of the tensor U ⋉ core, or V ⋉ core. They start on a block."""
        _, side, columns = core.shape
        count = rows.stop - rows.start
        shape = (self.model.spectrum.planes, ceil_div(count, side), side * columns)
        planes = np.zeros(shape, self.core_dtype)
        for band, vectors in self._bands(axis, rows.start // side, shape[1]):
            for group in self._groups:
                terms = group.span.vectors(vectors) @ group.part_of(core)
                owners, firsts = np.unique(group.planes, return_index=True)
                if len(owners) < len(terms):  # several terms belong to one plane
                    terms = np.add.reduceat(terms, firsts)
                planes[owners, band] += terms
        return self._tensor(planes.reshape(len(planes), -1, columns))[:count]

    def as_tensor(self, rank: int, core: NDArray[Any]) -> NDArray[Any]:
        """Return one term's Uᴴ ⋉ tensor from its core, with zeros where a slice has less than this rank."""
        _, side, columns = core.shape
        planes = np.zeros((self.model.spectrum.planes, rank, side * columns), self.core_dtype)
        for group in self._groups:
            planes[group.planes, : group.span.rank] = self._phase.conjugate() * group.part_of(core)
        return self._tensor(planes.reshape(len(planes), -1, columns))

    def _tensor(self, planes: NDArray[Any]) -> NDArray[Any]:
        return self._transform.inverse(self._transform.spectrum.pack(planes)).transpose(1, 2, 0)

    def _bands(self, axis: int, first: int, count: int) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield `count` rows of `u` or `v` a few at a time, each with its place among them."""
        step = max(1, PATCH_BYTES // self.model.row_bytes)
        for start in range(0, count, step):
            stop = min(start + step, count)
            yield slice(start, stop), self.model.vector_rows(axis, slice(first + start, first + stop))


def _groups(model: FactoredModel, term: int | None) -> Iterator[_Group]:
    """Yield the matrices of all terms, or of one, in groups that follow each other in a core."""
    planes, terms = model.ranks.shape
    spans = model.spans
    if term is not None and terms > 1:
        spans = [model.span(plane * terms + term) for plane in np.flatnonzero(model.ranks[:, term])]
    done = 0
    for whole in spans:
        stop = whole.first + whole.matrices
        # Each matrix takes a copy of its plane, so a group of no more than the planes is as small as they.
        for first in range(whole.first, stop, planes):
            span = model.span(first, min(planes, stop - first))
            triples = slice(done, done + span.matrices * span.rank)
            yield _Group(span, np.arange(first, first + span.matrices) // terms, triples)
            done = triples.stop
