"""The inner loop of every transform: four rows of a matrix product, 16 columns wide, in a fixed order."""

from typing import Any

from stpdask.kernels.jit.compiled import helper
from stpdask.kernels.jit.vectors import Pointer, load, store, zeros


@helper(strict=True)
def four_zeros() -> Any:
    return zeros(), zeros(), zeros(), zeros()


@helper(strict=True)
def add_product(
    sums: Any, left: Pointer, row: int, column: int, right: Pointer, stride: int, depth: int
) -> Any:
    """sums[i] += Σ left[i·row + j·column] · right[j·stride :][:16], for j < depth in turn."""
    a, b, c, d = sums
    for j in range(depth):
        values, at = load(right, j * stride), j * column
        a = a + values * left[at]
        b = b + values * left[at + row]
        c = c + values * left[at + 2 * row]
        d = d + values * left[at + 3 * row]
    return a, b, c, d


@helper(strict=True)
def store_four(out: Pointer, stride: int, sums: Any) -> None:
    store(out, 0, sums[0])
    store(out, stride, sums[1])
    store(out, 2 * stride, sums[2])
    store(out, 3 * stride, sums[3])
