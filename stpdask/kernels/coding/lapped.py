"""Reading planes that are stored as lapped Kronecker terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bases import dct
from stpdask.kernels.coding.hierarchy import Components
from stpdask.kernels.coding.mixing import FEATURES, REACH, unmix
from stpdask.kernels.coding.recipes import BASES, PICTURE, Recipe, groups_of, largest_block, vectors_of
from stpdask.kernels.coding.streams import Events, Numbers, Streams, list_events
from stpdask.kernels.coding.synthesis import Rows
from stpdask.kernels.samples.planes import batches, is_small

STEPS_PER_OCTAVE = 1024
"""A step is stored as a whole number, its *number*. There are this many to an octave."""
MEAN_PLACES = 64
"""Means are stored in this fraction of a step."""
FILTER_PLACES = 256
STRIP_SAMPLES = 2**19
_NO_ROWS = Rows(np.empty((0, 0, 0), np.float32), 0)


def step_of(unit_numbers: Any) -> Any:
    return np.ldexp(
        1 + np.remainder(unit_numbers, STEPS_PER_OCTAVE) / STEPS_PER_OCTAVE,
        np.floor_divide(unit_numbers, STEPS_PER_OCTAVE),
    )


def step_number(steps: Any) -> Any:
    fraction, exponent = np.frexp(steps)
    return (STEPS_PER_OCTAVE * (exponent - 2) + np.rint(2 * STEPS_PER_OCTAVE * fraction)).astype(np.int64)


@dataclass(frozen=True)
class Header:
    recipe: Recipe
    gain: int
    """The number of a factor on every step, but not on the means."""
    unit_numbers: Numbers
    means: Numbers
    places: Numbers
    """Of each component's vector. They are 0 where it is left out."""
    numbers: Numbers
    """The vectors of the others, end to end."""

    def events(self) -> list[Events]:
        group, learnt, bases = self.recipe
        lists = (np.diff(each, prepend=0) for each in (self.unit_numbers, self.means, self.places))
        first = [2 * group + learnt, *bases, self.gain]
        return [list_events(first), *map(list_events, lists), list_events(self.numbers)]

    @classmethod
    def read(cls, streams: Streams, shape: Sequence[int]) -> Self:
        grouping, *bases, gain = streams.numbers(4).tolist()
        unit_numbers, means, places = (np.cumsum(streams.numbers(shape[0])) for _ in range(3))
        group, learnt = grouping >> 1, bool(grouping & 1)
        sound = 1 <= group <= shape[0] and abs(gain) <= 16 * STEPS_PER_OCTAVE
        sound = sound and all(
            0 <= n < len(BASES) and BASES[n].block <= largest_block(shape[1:]) for n in bases
        )
        if not (sound and 0 <= places.min() <= places.max() <= 22):
            raise ValueError("a header is not valid")
        if not -1000 * STEPS_PER_OCTAVE < unit_numbers.min() <= unit_numbers.max() < 1000 * STEPS_PER_OCTAVE:
            raise ValueError("a step is out of range")
        count = sum(np.count_nonzero(places[part]) * len(places[part]) for part in groups_of(shape[0], group))
        return cls(
            Recipe(group, learnt, tuple(bases)),
            gain,
            unit_numbers,
            means,
            places,
            streams.numbers(int(count * learnt)),
        )


class LappedPlanes:
    """Decodes the leading layers that it is given. Raises ValueError if they are malformed."""

    def __init__(self, layers: Sequence[bytes], shape: Sequence[int], limits: NDArray[Any]) -> None:
        """`limits` are the lowest and the highest value of each plane, in its dtype."""
        streams = Streams(layers)
        self.header = header = Header.read(streams, shape)
        self._size, self._limits = (int(shape[1]), int(shape[2])), limits
        kept, leads = header.places > 0, np.arange(shape[0]) % header.recipe.group == 0
        self._before = [[0, *np.cumsum(kept & own).tolist()] for own in (leads, ~leads)]
        self.families = [
            Components(streams, before[-1], self._size, BASES[basis]) if before[-1] else None
            for before, basis in zip(self._before, header.recipe.bases, strict=True)
        ]
        streams.check_end()
        self.filter: NDArray[np.int8] | None = None
        """For a picture: the weights of the leader's features in each kept component."""
        self._groups, at = [], 0
        for group in groups_of(shape[0], header.recipe.group):
            size, places = group.stop - group.start, header.places[group][kept[group]]
            if header.recipe.learnt:
                numbers = header.numbers[at : (at := at + len(places) * size)].reshape(-1, size)
                self._groups.append((group, vectors_of(size, numbers, places).T))
            else:
                self._groups.append((group, dct(size)[kept[group]].T))

    @property
    def filter_shape(self) -> tuple[int, int] | None:
        slices, places = len(self._limits), self.header.places
        picture = self.header.recipe.group == slices <= PICTURE and places[0]
        return (int(np.count_nonzero(places)), FEATURES) if picture else None

    @property
    def largest_cell(self) -> int:
        return min(BASES[number].block for number in self.header.recipe.bases) // 2

    def decode(self, box: Sequence[slice], cell: int = 1, rounded: bool = True) -> NDArray[Any]:
        """Slices x rows x columns: pixels, or else float means of cells, in which the box is counted."""
        slices, rows, columns = box
        shape = tuple(part.stop - part.start for part in box)
        dtype, limits = self._limits.dtype, self._limits[slices]
        bases = step_of(self.header.unit_numbers[slices])
        with np.errstate(over="ignore", invalid="ignore"):
            steps, means = (
                bases * step_of(self.header.gain),
                self.header.means[slices] * (bases / MEAN_PLACES),
            )
            if is_small(dtype):
                scales = np.column_stack((steps, means, limits)).astype(np.float32)
            else:  # the kernel gives the bare sums, and they are scaled in float64
                scales = np.tile([1, 0, -3e38, 3e38], (shape[0], 1)).astype(np.float32)
        out = np.empty(shape, dtype if rounded and is_small(dtype) else np.float32)
        for group, matrix in self._groups:
            start, stop = max(group.start, slices.start), min(group.stop, slices.stop)
            if start >= stop:
                continue
            wanted, margin = slice(start - slices.start, stop - slices.start), 0
            if self.filter is not None and rounded:
                matrix, margin = np.c_[matrix, matrix @ self.filter / FILTER_PLACES], REACH
            matrix = matrix[start - group.start : stop - group.start]
            height = max(64, STRIP_SAMPLES * cell // (self._size[1] * (group.stop - group.start)))
            for top in range(rows.start, rows.stop, height):
                bottom = min(top + height, rows.stop)
                lines = range(max(top - margin, 0), min(bottom + margin, math.ceil(self._size[0] / cell)))
                place = (self._size, (top, columns.start), out[wanted], top - rows.start, bottom - top)
                leader, followers = self.components(group, lines, cell)
                unmix(leader, followers, matrix, scales[wanted], *place)
        return out if is_small(dtype) else _widened(out, steps, means, limits, rounded)

    def components(self, group: slice, rows: range, cell: int = 1) -> list[Rows]:
        """The leader and the followers of a group, where they are kept."""
        spans = (range(before[group.start], before[group.stop]) for before in self._before)
        pairs = zip(self.families, spans, strict=True)
        return [family.rows(rows, span, cell) if family and span else _NO_ROWS for family, span in pairs]


def _widened(sums: NDArray[Any], steps: Any, means: Any, limits: NDArray[Any], rounded: bool) -> NDArray[Any]:
    out = np.empty(sums.shape, limits.dtype if rounded else np.float64)
    for part in batches(sums):
        with np.errstate(over="ignore", invalid="ignore"):
            values = sums[part] * steps[part, None, None]
            values += means[part, None, None]
        if rounded:
            out[part] = to_samples(values, limits[part])
        else:
            out[part] = values.clip(*limits[part].T[..., None, None])
    return out


def to_samples(values: NDArray[np.float64], limits: NDArray[Any]) -> NDArray[Any]:
    """Planes of floats, rounded to the dtype of their limits and kept inside those. Overwrites `values`."""
    low, high = limits.T[..., None, None]
    if limits.dtype.kind == "f":
        return np.asarray(values.clip(low, high, out=values).astype(limits.dtype, copy=False))
    # The top of a 64-bit type rounds up as a float, and would wrap.
    top = np.minimum(high.astype(np.float64), np.nextafter(float(np.iinfo(limits.dtype).max) + 1, 0))
    whole = np.floor(
        np.fmin(np.fmax(np.rint(values, out=values), low, out=values), top, out=values), out=values
    )
    return np.asarray(whole.astype(limits.dtype).clip(low, high))
