"""A matrix that is handled a chunk at a time, with the products and the QR that an SVD is made of.

B, U, V and the solver's vectors are all of this type. Its *home* says where results are kept and who
works on the chunks: threads and one array in memory, or tasks and files in scratch.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.linalg import adjoint, gram, product, whitening

T = TypeVar("T")
Reader = Callable[[slice, slice], NDArray[Any]]
"""Gives these rows and columns of a matrix. Do not write to the result."""
Merge = Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]]

RANDOM_ROWS = 128
"""Each run of this many rows of a random matrix has its own seed, so any chunking sees the same numbers."""
MOST_GROWTH = {32: 100, 64: 30}
"""Cholesky QR is repeated until a round magnifies rounding errors by less than this, by bits of precision.
Single precision can afford more, since its Gram matrix is summed in double."""
MOST_ROUNDS = 8
"""Each round mends about half the digits of the precision. Dependent columns take four."""


def cut(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


class Home(ABC):
    """Where a matrix's results are kept, and who works on its chunks.

    Functions that it is given may run in other processes, so they must not refer to it.
    """

    @abstractmethod
    def bands(self, matrix: "Chunked") -> list[slice]:
        """Return the runs of a matrix's rows that are worked on one at a time."""

    @abstractmethod
    def keep(self, terms: Sequence["Chunked"]) -> "Chunked":
        """Work out the sum of these tall matrices once, and store it."""

    @abstractmethod
    def reduce(self, parts: Sequence[T], work: Callable[[T], NDArray[Any]], merge: Merge) -> NDArray[Any]:
        """Work on each part, and merge the results in order."""

    @abstractmethod
    def compute(self, function: Callable[..., Sequence[Any]], small: NDArray[Any]) -> Sequence[Any]:
        """Return the arrays that a dense factorization of a small matrix gives."""

    @abstractmethod
    def share(self, small: NDArray[Any]) -> Reader:
        """Put a small matrix where all who work on chunks can read it."""

    @abstractmethod
    def ways(self, matrix: "Chunked") -> int:
        """Return into how many sums a product with this matrix is split, where its bands are too few."""


@dataclass(frozen=True)
class Chunked:
    """A matrix that is read a window at a time.

    Only `multiply`, `keep`, `qr` and the reductions do work. The other methods give views.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    chunks: tuple[int, int]
    read: Reader
    """Gives the entries as they are stored. `part` conjugates and widens them."""
    home: Home = field(repr=False)
    """It stays behind when a matrix is sent to a worker, which only reads it."""
    conjugated: bool = False
    """Whether the entries are the conjugates of those read. A product then need not copy the matrix."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"home": None}

    @property
    def width(self) -> int:
        return self.shape[1]

    def part(self, rows: slice, columns: slice | None = None) -> NDArray[Any]:
        values = self.read(rows, columns or slice(0, self.width))
        if self.conjugated:
            values = values.conj()
        return values.astype(self.dtype, copy=False)

    def view(self, width: int, read: Reader, dtype: Any = None) -> "Chunked":
        """Return another tall matrix with the same rows."""
        dtype = self.dtype if dtype is None else np.dtype(dtype)
        return Chunked((self.shape[0], width), dtype, (self.chunks[0], width), read, self.home)

    def adjoint(self) -> "Chunked":
        def read(rows: slice, columns: slice) -> NDArray[Any]:
            return self.read(columns, rows).T

        return Chunked(self.shape[::-1], self.dtype, self.chunks[::-1], read, self.home, not self.conjugated)

    def widened(self) -> "Chunked":
        return replace(self, dtype=np.result_type(self.dtype, np.float64))

    def columns(self, span: slice) -> "Chunked":
        def read(rows: slice, columns: slice) -> NDArray[Any]:
            return self.part(rows, slice(span.start + columns.start, span.start + columns.stop))

        return self.view(span.stop - span.start, read)

    def scaled(self, factors: NDArray[Any]) -> "Chunked":
        """Return a view in which each column is multiplied by its factor."""
        narrow = factors.astype(self.dtype)
        return self.view(self.width, lambda rows, columns: self.part(rows, columns) * narrow[columns])

    def random(self, width: int, seed: Sequence[int]) -> "Chunked":
        """Return real Gaussian columns, as long as this matrix's."""
        return self.view(width, partial(_gaussian, width, seed), np.finfo(self.dtype).dtype)

    def keep(self) -> "Chunked":
        return self.home.keep([self])

    def multiply(self, vectors: "Chunked", plus: "Chunked | None" = None) -> "Chunked":
        """Return the product with a tall matrix, plus another if one is given."""
        inner = cut(self.width, self.chunks[1])
        ways = min(self.home.ways(self), len(inner))
        runs = [inner[way * len(inner) // ways : (way + 1) * len(inner) // ways] for way in range(ways)]
        terms = [self._partial_product(vectors, run) for run in runs]
        if plus is not None:
            terms[0] = added([terms[0], plus])
        return self.home.keep(terms)

    def _partial_product(self, vectors: "Chunked", inner: list[slice]) -> "Chunked":
        def times(rows: slice, span: slice, columns: slice) -> NDArray[Any]:
            return product(self.read(rows, span), vectors.part(span, columns), self.conjugated)

        def read(rows: slice, columns: slice) -> NDArray[Any]:
            return reduce(np.add, (times(rows, span, columns) for span in inner))

        return self.view(vectors.width, read)

    def qr(self, basis: Sequence["Chunked"] = ()) -> tuple["Chunked", NDArray[Any]]:
        """Take the tall-skinny QR: orthonormal Q, orthogonal to `basis` too, with self = [basis, Q] R.

        Q is a view. Where columns depend on earlier ones, Q is filled up with random directions.

        Notes
        -----
        This is shifted Cholesky QR, repeated until it settles (Fukaya et al., SIAM J. Sci. Comput. 42, 2020).
        All that it needs of the rows is a sum over them, so chunks can be taken in any grouping.
        """
        known = sum(block.width for block in basis)
        q = self
        r = np.eye(known + self.width, self.width, -known)
        for attempt in range(MOST_ROUNDS):
            products = self.home.reduce(self.home.bands(q), partial(_products, basis, q), np.add)
            weights, upper, refill, growth = self.home.compute(partial(whitening, dtype=q.dtype), products)
            r = np.vstack([r[:known] + products[:known] @ r[known:], upper @ r[known:]])
            following = combined([*basis, q], weights)
            if growth < MOST_GROWTH[np.finfo(q.dtype).bits]:
                return following, r
            if refill.any():
                noise = replace(q.random(q.width, (known, attempt)), dtype=q.dtype)
                following = added([following, noise.scaled(refill / np.sqrt(q.shape[0]))])
            q = following.keep()
        raise np.linalg.LinAlgError("the columns could not be made orthonormal")

    def inner(self, other: "Chunked") -> NDArray[Any]:
        """Return its adjoint times another tall matrix."""
        return self.home.reduce(self.home.bands(self), partial(_inner, self, other), np.add)

    def peaks(self) -> NDArray[Any]:
        """Return the entry of largest magnitude in each column; the first, of several."""
        return self.home.reduce(self.home.bands(self), lambda rows: _peaks(self.part(rows)), _larger)


def added(terms: Sequence[Chunked]) -> Chunked:
    if len(terms) == 1:
        return terms[0]

    def read(rows: slice, columns: slice) -> NDArray[Any]:
        return reduce(np.add, (term.part(rows, columns) for term in terms))

    return terms[0].view(terms[0].width, read)


def combined(blocks: Sequence[Chunked], weights: NDArray[Any]) -> Chunked:
    """Return the blocks side by side, times a small matrix. Only one block's chunk is held at a time."""
    small = blocks[0].home.share(weights.astype(blocks[0].dtype, order="C"))
    spans = _spans_of(blocks)

    def read(rows: slice, columns: slice) -> NDArray[Any]:
        pairs = zip(blocks, spans, strict=True)
        return reduce(np.add, (block.part(rows) @ small(span, columns) for block, span in pairs))

    return blocks[0].view(weights.shape[1], read)


def side_by_side(blocks: Sequence[Chunked]) -> Chunked:
    if len(blocks) == 1:
        return blocks[0]
    spans = _spans_of(blocks)

    def read(rows: slice, columns: slice) -> NDArray[Any]:
        pieces = []
        for block, span in zip(blocks, spans, strict=True):
            start, stop = max(columns.start, span.start), min(columns.stop, span.stop)
            if start < stop:
                pieces.append(block.part(rows, slice(start - span.start, stop - span.start)))
        return np.hstack(pieces)

    return blocks[0].view(spans[-1].stop, read)


def _spans_of(blocks: Sequence[Chunked]) -> list[slice]:
    edges = itertools.accumulate((block.width for block in blocks), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _gaussian(width: int, seed: Sequence[int], rows: slice, columns: slice) -> NDArray[np.float32]:
    runs = range(rows.start // RANDOM_ROWS, ceil_div(rows.stop, RANDOM_ROWS))
    drawn = [
        np.random.default_rng([*seed, run]).standard_normal((RANDOM_ROWS, width), np.float32) for run in runs
    ]
    skipped = rows.start % RANDOM_ROWS
    return np.concatenate(drawn)[skipped : skipped + rows.stop - rows.start, columns]


def _inner(left: Chunked, right: Chunked, rows: slice) -> NDArray[Any]:
    return adjoint(left.part(rows)) @ right.part(rows)


def _products(basis: Sequence[Chunked], matrix: Chunked, rows: slice) -> NDArray[Any]:
    """Return these rows' share of [basis, matrix]ᴴ matrix."""
    part = matrix.part(rows)
    across = [product(block.part(rows).T, part, conjugated=True) for block in basis]
    return np.vstack([*across, gram(part)])


def _peaks(rows: NDArray[Any]) -> NDArray[Any]:
    return rows[np.abs(rows).argmax(axis=0), np.arange(rows.shape[1])]


def _larger(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.abs(second) > np.abs(first), second, first)
