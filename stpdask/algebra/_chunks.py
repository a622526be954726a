"""Chunks near Dask's ``array.chunk-size``, chosen from shapes alone."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import dask.array as da

Lengths = tuple[int, ...]
"""The lengths of the chunks along one axis."""
Shape = tuple[int, ...]


def chunk_limit() -> int:
    """Return ``array.chunk-size`` in bytes."""
    import dask

    return int(dask.utils.parse_bytes(dask.config.get("array.chunk-size")))


def can_rechunk(array: object) -> bool:
    """Tell whether this is a Dask array of known sides that is not empty."""
    if not hasattr(array, "rechunk"):
        return False
    # An unknown side is NaN, which fails the comparison too.
    return bool(getattr(array, "size", 0) > 0)


def fitting_shape(
    start: Sequence[int], sides: Sequence[int], cost: Callable[[Shape], int], least: Shape = ()
) -> Shape:
    """Halve or double the sides of a tile until its `cost`, in bytes, is near the limit.

    A tile grows to half the limit at most, so one that was fitted before is left alone.
    A side that is at its `least` is not halved.
    """
    limit = chunk_limit()
    shape = tuple(start)
    least = least or (1,) * len(shape)

    def with_side(axis: int, side: int) -> Shape:
        return (*shape[:axis], side, *shape[axis + 1 :])

    def price(tile: Shape) -> tuple[int, int]:
        # Of two tiles that cost the same, the squarer has the smaller sum.
        return cost(tile), sum(tile)

    while cost(shape) > limit and shape != least:
        halved = [with_side(axis, -(-side // 2)) for axis, side in enumerate(shape) if side > least[axis]]
        shape = min(halved, key=price)
    while True:
        doubled = [with_side(axis, min(2 * side, sides[axis])) for axis, side in enumerate(shape)]
        affordable = [tile for tile in doubled if tile != shape and cost(tile) <= limit // 2]
        if not affordable:
            return shape
        shape = min(affordable, key=price)


def in_units(lengths: Lengths, unit: int) -> Lengths:
    """Count each chunk in units, with its edges moved back to whole ones."""
    edges = sorted({0, *(edge // unit for edge in accumulate(lengths))})
    return tuple(stop - start for start, stop in pairwise(edges))


def scaled(lengths: Lengths, unit: int) -> Lengths:
    return tuple(length * unit for length in lengths)


def regrouped(lengths: Lengths, most: int) -> Lengths:
    """Split the chunks that are longer than `most`, and join neighbours that fit in it.

    No new chunk takes only a part of two old ones, so an old chunk is soon done with.
    """
    result: list[int] = []
    room = 0
    for length in lengths:
        if length <= room and result:
            result[-1] += length
            room -= length
        elif length <= most:
            result.append(length)
            room = most - length
        else:
            count = -(-length // most)
            result += [(length + index) // count for index in range(count)]
            room = 0
    return tuple(result)


def tiled(array: "da.Array", units: Sequence[int], sample_bytes: int) -> "da.Array":
    """Rechunk to tiles of whole `units`, in which a sample will come to take `sample_bytes`."""
    grid = [in_units(lengths, unit) for lengths, unit in zip(array.chunks, units, strict=True)]
    unit_bytes = math.prod(units) * sample_bytes
    shape = fitting_shape(
        start=[max(lengths) for lengths in grid],
        sides=[sum(lengths) for lengths in grid],
        cost=lambda tile: math.prod(tile) * unit_bytes,
    )
    counts = map(regrouped, grid, shape)
    return array.rechunk(tuple(map(scaled, counts, units)))


def nested(outer: Lengths, inner: Lengths, most: int) -> tuple[Lengths, Lengths]:
    """Chunk two axes so that, joined as in a C-order reshape, they have chunks of at most `most`.

    A chunk of the joined axis is either several whole runs of the inner axis or a part of one.
    """
    run = sum(inner)
    if run <= most:
        return regrouped(outer, most // run), (run,)
    return (1,) * sum(outer), regrouped(inner, most)


def tiled_for_product(
    a: "da.Array", b: "da.Array", itemsize: int, whole_tubes: bool
) -> tuple["da.Array", "da.Array"]:
    """Rechunk (m, n, l) and (p, q, l) so that a task with a tile of each and their a ⋉ b fits the limit.

    The columns of a and the rows of b fall into gcd(n, p) groups, and are cut between the same groups.
    """
    (m, n, slices), (p, q, _) = a.shape, b.shape
    groups = math.gcd(n, p)
    down, across = p // groups, n // groups
    # Where the two must agree, the smaller gives way.
    if a.size >= b.size:
        inner, tubes = in_units(a.chunks[1], across), a.chunks[2]
    else:
        inner, tubes = in_units(b.chunks[0], down), b.chunks[2]
    if whole_tubes:
        tubes = (slices,)
    thin = m * down * q * across > max(m * n, p * q)
    if thin:
        # A cut between groups would make each large tile of the product several times.
        inner = (groups,)

    # Each sample is held twice: as it is, and transformed or reordered.
    tube_bytes = 2 * max(tubes) * itemsize

    def cost(tile: Shape) -> int:
        rows, some, columns = tile
        return tube_bytes * (rows * some * across + some * down * columns + rows * down * columns * across)

    # A large operand that is used twice is held in between. So the outer side of the other, if it is
    # small, is not cut. Of thin factors that other is b, which gives U ⋉ S in the strips that Vᴴ needs.
    if thin or a.size >= b.size:
        small, least = b, (1, 1, q)
    else:
        small, least = a, (m, 1, 1)
    start = (max(a.chunks[0]), max(inner), max(b.chunks[1]))
    if small.size // slices * tube_bytes > chunk_limit() or cost(least) > chunk_limit():
        least = (1, 1, 1)
        if thin:
            # The next best to strips of rows is square tiles.
            side = max(1, math.isqrt(chunk_limit() // tube_bytes))
            start = (min(m, -(-side // down)), groups, min(q, -(-side // across)))
    rows, some, columns = fitting_shape(tuple(map(max, start, least)), (m, groups, q), cost, least)
    inner = regrouped(inner, some)
    return (
        a.rechunk((regrouped(a.chunks[0], rows), scaled(inner, across), tubes)),
        b.rechunk((scaled(inner, down), regrouped(b.chunks[1], columns), tubes)),
    )
