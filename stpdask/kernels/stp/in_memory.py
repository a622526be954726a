"""The home of a `Chunked` matrix that fits a task: it is one chunk, and threads may share its rows."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.chunked import Chunked, Home, Merge, Reader, added, cut

T = TypeVar("T")

BANDS = 8
"""Rows are cut into this many bands for threads to share. The bands are the same without threads."""
BAND_ROWS = (320, 2048)
"""BLAS is slow on a shorter band, and a longer one leaves the cache when it is widened."""


def band_length(rows: int) -> int:
    least, most = BAND_ROWS
    return min(ceil_div(rows, min(max(rows // least, 1), BANDS)), most)


class InMemory(Home):
    def __init__(self, each: Callable[..., Iterable[Any]] = map) -> None:
        """`each` is `map`, or a thread pool's."""
        self._each = each

    def hold(self, array: NDArray[Any]) -> Chunked:
        rows, columns = array.shape
        return Chunked((rows, columns), array.dtype, (rows, columns), self.share(array), self)

    def bands(self, matrix: Chunked) -> list[slice]:
        return cut(matrix.shape[0], band_length(matrix.shape[0]))

    def keep(self, terms: Sequence[Chunked]) -> Chunked:
        total = added(terms)
        out = np.empty(total.shape, total.dtype)

        def fill(rows: slice) -> None:
            out[rows] = total.part(rows)

        list(self._each(fill, self.bands(total)))
        return self.hold(out)

    def reduce(self, parts: Sequence[T], work: Callable[[T], NDArray[Any]], merge: Merge) -> NDArray[Any]:
        # A pool would start on all parts at once, and their results would pile up.
        results = (result for some in cut(len(parts), BANDS) for result in self._each(work, parts[some]))
        return reduce(merge, results)

    def compute(self, function: Callable[..., Sequence[Any]], small: NDArray[Any]) -> Sequence[Any]:
        return function(small)

    def share(self, small: NDArray[Any]) -> Reader:
        return lambda rows, columns: small[rows, columns]

    def ways(self, matrix: Chunked) -> int:
        return 1
