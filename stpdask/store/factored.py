"""The model of a `decompose` store: any window from rows of U and V. See docs/formats/store.md."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.kernels.samples.pixels import to_pixels
from stpdask.kernels.stp.blocks import CACHE_SAMPLES, combine, scatter
from stpdask.kernels.stp.kronecker import Basis
from stpdask.kernels.stp.linalg import widened
from stpdask.kernels.stp.transforms import Spectrum, Transform
from stpdask.store.arrays import ModelArrays
from stpdask.store.fields import FactoredFields
from stpdask.store.manifest import Manifest
from stpdask.store.model import Model

FEATURE = "stp-svd/1"
BANDS = 64
"""Rows of U and V are stored and read in about this many bands, so that a region needs few of them."""
BAND_NUMBERS = (2**11, 2**17)
"""A smaller band is not worth a request, and a larger one is slow to come."""
CACHED_BYTES = 24_000_000
"""The latest bands are kept: neighbouring windows need the same ones."""
PATCH_BYTES = 8_000_000
"""Of the rows of U, or of V, that are multiplied at once."""
PATCH_SIDES = (32, 256)
"""Blocks. A smaller patch would be slow, and is taken only for its coefficients' sake."""
PATCH_NUMBERS = 2**21
"""Coefficients that are made at once."""
PIECE_BLOCKS, DEEP_PIECE_SAMPLES = 16, 2**22
"""Fewer blocks than this are slow to turn into pixels, but that many must not have more samples than this."""
FOLDED_ROWS = 32
"""Up to this many real coefficients a block, one product with the transform folded in is the fastest."""


@cache
def band_rows(rows: int, columns: int) -> int:
    least, most = (ceil_div(numbers, columns) for numbers in BAND_NUMBERS)
    size = min(max(ceil_div(rows, BANDS), least), most, rows)
    # The last band is stored whole, so take a size that leaves it nearly full.
    return min(range(size, 2 * size // 3, -1), key=lambda size: -rows % size)


def piece_blocks(block_samples: int) -> int:
    """How many blocks are turned into pixels at once."""
    return max(1, CACHE_SAMPLES // block_samples, min(PIECE_BLOCKS, DEEP_PIECE_SAMPLES // block_samples))


class Span(NamedTuple):
    """Consecutive matrices of one rank, all real or all complex."""

    first: int
    matrices: int
    rank: int
    parts: int
    column: int
    """Where they start in `u` and `v`."""
    value: int
    """Where they start in `sigma`."""

    @property
    def width(self) -> int:
        """Their columns in `u` and `v`."""
        return self.matrices * self.rank * self.parts

    def cut(self, most: int) -> Iterator["Span"]:
        """Spans of at most so many columns: runs of matrices, or runs of one matrix's triples."""
        matrices, rank = max(1, most // (self.rank * self.parts)), min(self.rank, most // self.parts)
        for matrix, triple in itertools.product(range(0, self.matrices, matrices), range(0, self.rank, rank)):
            before = matrix * self.rank + triple
            yield Span(
                first=self.first + matrix,
                matrices=min(matrices, self.matrices - matrix),
                rank=min(rank, self.rank - triple),
                parts=self.parts,
                column=self.column + before * self.parts,
                value=self.value + before,
            )

    def vectors(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Their part of some rows of `u` or `v`, as (matrices, rows, rank)."""
        real = rows[:, self.column : self.column + self.width]
        # Copied first: np.linalg silently misreads a complex view whose stride is an odd number of reals.
        numbers = real
        if self.parts == 2:
            numbers = real.copy().view(np.result_type(rows, np.complex64))
        return numbers.reshape(len(rows), self.matrices, self.rank).swapaxes(0, 1)

    def values(self, sigma: NDArray[Any]) -> NDArray[Any]:
        return sigma[self.value : self.value + self.matrices * self.rank].reshape(self.matrices, self.rank)


class FactoredModel(Model):
    """Matrices are numbered by plane, then term."""

    def __init__(self, name: str, manifest: Manifest, arrays: ModelArrays) -> None:
        super().__init__(name, manifest, arrays)
        rows, columns, slices = self.layout.tensor_shape
        self.fields = cast(FactoredFields, manifest.model)
        m2, n2 = self.fields["block"]
        self.block = (m2, n2)
        self.sides = ceil_div(rows, m2), ceil_div(columns, n2)
        is_complex = self.layout.dtype.kind == "c" or "complex" in self.fields
        self.spectrum = Spectrum.of(self.fields["transform"], self.layout.slice_shape, is_complex)
        self.precision = np.dtype(self.fields["precision"])
        # Any block decodes alone, but only with all its slices, and a few blocks make slow products.
        side = 64 if slices <= 256 else 16
        self.chunks = (m2 * ceil_div(side, m2), n2 * ceil_div(side, n2), slices)
        self._bands: tuple[dict[int, NDArray[Any]], ...] = ({}, {})
        self._locks = threading.Lock(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.manifest, self.arrays), {"locations": self.locations}

    @cached_property
    def ranks(self) -> NDArray[np.intp]:
        """(planes, terms)."""
        return self.arrays.read("ranks").astype(np.intp)

    @cached_property
    def sigma(self) -> NDArray[np.float64]:
        return self.arrays.read("sigma")

    @cached_property
    def transform(self) -> Transform:
        """Enough to decode. A PCA's rows for planes that were dropped are zero."""
        matrix = self.arrays.read("mixing") if self.spectrum.has_matrix else None
        return Transform(self.spectrum, self.precision, matrix)

    @cached_property
    def unitary(self) -> Transform:
        """The same, with those rows filled in."""
        if self.transform.matrix is None or self.spectrum.kind != "pca":
            return self.transform
        matrix, used = widened(self.transform.matrix).copy(), self.ranks.any(axis=1)
        matrix[~used] = np.linalg.qr(matrix[used].T, mode="complete").Q[:, used.sum() :].T
        return Transform(self.spectrum, self.precision, matrix)

    @cached_property
    def _parts(self) -> NDArray[np.intp]:
        """Of each matrix."""
        return np.repeat(self.spectrum.parts, self.ranks.shape[1])

    @cached_property
    def _starts(self) -> tuple[NDArray[np.intp], ...]:
        """Where each matrix starts among coefficients, among the columns of `u`, and in `sigma`."""
        ranks = self.ranks.ravel()
        return tuple(
            np.concatenate([[0], np.cumsum(sizes)]) for sizes in (self._parts, ranks * self._parts, ranks)
        )

    def span(self, first: int, matrices: int = 1) -> Span:
        rank, parts = int(self.ranks.flat[first]), int(self._parts[first])
        return Span(first, matrices, rank, parts, int(self._starts[1][first]), int(self._starts[2][first]))

    @cached_property
    def spans(self) -> list[Span]:
        ranks = self.ranks.ravel()
        edges = [0, *np.flatnonzero((np.diff(ranks) != 0) | (np.diff(self._parts) != 0)) + 1, len(ranks)]
        return [self.span(int(a), int(b - a)) for a, b in itertools.pairwise(edges) if ranks[a]]

    def triple_energies(self) -> NDArray[np.float64]:
        """Return what each triple adds to the model's squared norm, in the order of `sigma`."""
        weights = np.repeat(self.spectrum.weights, self.ranks.sum(axis=1))
        return weights * self.sigma.astype(np.float64) ** 2

    def singular_values(self, term: int) -> NDArray[np.float64]:
        """Of one term's B, as (planes, largest rank), padded with zeros."""
        planes, terms = self.ranks.shape
        out = np.zeros((planes, self.ranks[:, term].max()))
        for plane, row in enumerate(out):
            span = self.span(plane * terms + term)
            row[: span.rank] = span.values(self.sigma)[0]
        return out

    def blocks(self) -> NDArray[Any]:
        """The C_kj as (planes, terms, m2, n2), zero where the rank is."""
        stored, kept = self.arrays.read("c"), np.flatnonzero(self.ranks)
        parts = self._parts[kept]
        first = np.cumsum(parts) - parts
        out = np.zeros((self.ranks.size, *self.block), np.result_type(stored, np.complex64))
        out.real[kept] = stored[first]
        out.imag[kept[parts == 2]] = stored[first[parts == 2] + 1]
        return out.reshape(*self.ranks.shape, *self.block)

    def _basis(self, step: tuple[int, int]) -> Basis:
        (m2, n2), (planes, terms) = self.block, self.ranks.shape
        means = (
            self.blocks()
            .reshape(planes, terms, m2 // step[0], step[0], n2 // step[1], step[1])
            .mean(axis=(3, 5))
        )
        return Basis(self.spectrum, means.reshape(planes, terms, -1).swapaxes(1, 2), self.precision)

    @cached_property
    def _bases(self) -> Callable[[tuple[int, int]], Basis]:
        return lru_cache(maxsize=2)(self._basis)

    @property
    def basis(self) -> Basis:
        return self._bases((1, 1))

    @cached_property
    def row_bytes(self) -> int:
        return int(self._starts[1][-1]) * self.precision.itemsize

    def vector_rows(self, axis: int, rows: slice) -> NDArray[Any]:
        """Rows of `u` (axis 0) or `v` (axis 1). Do not write to them."""
        size = band_rows(self.sides[axis], int(self._starts[1][-1]))
        numbers, kept = range(rows.start // size, ceil_div(rows.stop, size)), self._bands[axis]
        # Threads on neighbouring windows want the same bands, which only the first should fetch.
        with self._locks[axis]:
            if missing := [number for number in numbers if number not in kept]:
                span = slice(missing[0] * size, min((missing[-1] + 1) * size, self.sides[axis]))
                found = self.arrays.read("uv"[axis], (span,))
                for number in missing:
                    kept[number] = found[(number - missing[0]) * size :][:size].astype(self.precision)
            pieces = [kept[n][max(rows.start - n * size, 0) : rows.stop - n * size] for n in numbers]
            while len(kept) > max(1, CACHED_BYTES // 2 // (size * self.row_bytes)):
                del kept[next(iter(kept))]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def coefficients(self, rows: slice, columns: slice) -> NDArray[Any]:
        """This part of every B = U Σ Vᴴ, as real (channels·terms, rows, columns)."""
        shape = (self._starts[0][-1], rows.stop - rows.start, columns.stop - columns.start)
        out = np.zeros(shape, self.precision)
        for spans, u, v in self._slabs(rows, columns):
            for span in spans:
                scaled = span.vectors(v).conj() * span.values(self.sigma).astype(self.precision)[:, None]
                product = span.vectors(u) @ scaled.swapaxes(1, 2)
                into = out[self._starts[0][span.first] : self._starts[0][span.first + span.matrices]]
                into[:: span.parts] += product.real
                if span.parts == 2:
                    into[1::2] += product.imag
        return out

    def _slabs(self, rows: slice, columns: slice) -> Iterator[tuple[list[Span], NDArray[Any], NDArray[Any]]]:
        """These rows of `u` and of `v`, as many columns at a time as fit, with the spans that lie in them."""
        count = rows.stop - rows.start + columns.stop - columns.start
        if count * self.row_bytes <= 2 * PATCH_BYTES:
            yield self.spans, self.vector_rows(0, rows), self.vector_rows(1, columns)
            return
        most = max(2, PATCH_BYTES // (count * self.precision.itemsize))
        pieces = (piece for span in self.spans for piece in span.cut(most))
        for _, group in itertools.groupby(pieces, lambda piece: piece.column // most):
            spans = list(group)
            taken = slice(spans[0].column, spans[-1].column + spans[-1].width)
            u = self.arrays.read("u", (rows, taken)).astype(self.precision, copy=False)
            v = self.arrays.read("v", (columns, taken)).astype(self.precision, copy=False)
            yield [span._replace(column=span.column - taken.start) for span in spans], u, v

    def tubes(self, channels: NDArray[Any], slices: slice) -> NDArray[Any]:
        tubes = self.transform.inverse(channels, slices)
        return tubes if self.layout.dtype.kind == "c" else tubes.real

    def synthesize(
        self, b: NDArray[Any], step: tuple[int, int] = (1, 1), slices: slice = slice(None)
    ) -> NDArray[Any]:
        """Coefficients to the columns of blocks that `kernels.stp.blocks.gather` makes."""
        return self.tubes(self._bases(step).expand(b.reshape(len(b), -1)), slices)

    @property
    def floats(self) -> np.dtype[Any]:
        """What pixels are decoded to."""
        return np.result_type(self.precision, np.complex64 if self.layout.dtype.kind == "c" else np.float32)

    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        return self._assemble(window, step, self.floats, lambda values: values)

    def rounded(self, window: Window) -> NDArray[Any]:
        dtype = self.layout.dtype
        return self._assemble(
            window, (1, 1), dtype, partial(to_pixels, dtype=dtype, bits=self.metadata.values.bits)
        )

    def _assemble(
        self, window: Window, step: tuple[int, int], dtype: Any, finish: Callable[..., Any]
    ) -> NDArray[Any]:
        (m2, n2), slices = self.block, window.shape[2]
        a, b = m2 // step[0], n2 // step[1]
        top, left = window.rows.start // m2, window.columns.start // n2
        height, width = ceil_div(window.rows.stop, m2) - top, ceil_div(window.columns.stop, n2) - left
        if planar := self.layout.axes[-1] in "YX":
            out = np.empty((slices, height * a, width * b), dtype).transpose(1, 2, 0)
        else:
            out = np.empty((height * a, width * b, slices), dtype)
        side = self._patch_side()
        blocks = piece_blocks(self.spectrum.channels * a * b)
        count, folded = int(self._starts[0][-1]), None
        if count <= FOLDED_ROWS and b * (1 if planar else slices) > 2 and not self.spectrum.complex_input:
            folded = self.synthesize(np.eye(count, dtype=self.precision), step, window.slices)
        for rows, columns, _ in Grid(
            Window(slice(top, top + height), slice(left, left + width), slice(0, 1)), (side, side, 1)
        ):
            patch = self.coefficients(rows, columns)
            into = out[
                (rows.start - top) * a : (rows.stop - top) * a,
                (columns.start - left) * b : (columns.stop - left) * b,
            ]
            for y, x, _ in Grid.over(
                (patch.shape[1], patch.shape[2], 1), (ceil_div(blocks, patch.shape[2]), blocks, 1)
            ):
                place = into[y.start * a : y.stop * a, x.start * b : x.stop * b]
                if folded is None:
                    scatter(finish(self.synthesize(patch[:, y, x], step, window.slices)), (a, b), place)
                else:
                    place[...] = finish(combine(patch[:, y, x], folded, (a, b), planar))
        y0, x0 = window.rows.start % m2 // step[0], window.columns.start % n2 // step[1]
        return out[y0 : y0 + ceil_div(window.shape[0], step[0]), x0 : x0 + ceil_div(window.shape[1], step[1])]

    def _patch_side(self) -> int:
        """Blocks each way whose coefficients are made at once."""
        least, most = PATCH_SIDES
        cached = PATCH_BYTES // self.row_bytes
        # Where few rows fit the cache, it is better to go without, and read many rows a slab at a time.
        side = min(cached, most) if cached >= least else most
        return max(1, min(side, math.isqrt(PATCH_NUMBERS // int(self._starts[0][-1]))))

    def read_memory(self, shape: Shape) -> int:
        (m2, n2), real, channels = self.block, self.precision.itemsize, self.spectrum.channels
        rows, side = int(self._starts[0][-1]), self._patch_side()
        pixels = (shape[0] + 2 * m2) * (shape[1] + 2 * n2) * shape[2] * (self.layout.dtype.itemsize + 2)
        vectors = min(sum(self.sides) * self.row_bytes, CACHED_BYTES)
        vectors += 4 * min(min(side, max(self.sides)) * self.row_bytes, PATCH_BYTES)
        patch = 2 * rows * min(side**2, math.prod(self.sides)) * real
        # Whole rows of a patch are taken, so a piece may have up to twice the blocks that were aimed at.
        blocks = min(2 * piece_blocks(channels * m2 * n2) - 1, math.prod(self.sides))
        piece = 4 * max(2 * CACHE_SAMPLES, blocks * channels * m2 * n2) * real
        mixing = 24 * self.spectrum.slices * channels if self.spectrum.has_matrix else 0
        return pixels + vectors + patch + piece + mixing + rows * m2 * n2 * 6 * real
