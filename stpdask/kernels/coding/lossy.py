"""The codings of a section that can meet a demand, each decoded and measured."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.demand import Coded, Demand, Reals
from stpdask.kernels.coding.integers import Holes, encode_integers, encode_small
from stpdask.kernels.coding.recipes import BASES, Recipe
from stpdask.kernels.coding.seams import NO_EDGES, Edges, apply_seams, encode_seams
from stpdask.kernels.coding.sections import (
    GRID,
    LAYERS,
    TERMS,
    Planes,
    Section,
    apply_corrections,
    corrections,
    exact_section,
    head,
)
from stpdask.kernels.coding.streams import join, split
from stpdask.kernels.coding.transformed import Transformed, can_transform
from stpdask.kernels.samples.holes import fill_holes, step_aside
from stpdask.kernels.samples.planes import batches, difference, norms

MARGIN = 1 - 2.0**-20
"""Kept in hand, so that an error added up in another order is still within what was asked."""
LARGEST_COUNT = 2**30


class SourcePlanes:
    """Planes to be coded as one section."""

    def __init__(
        self, planes: Planes, holes: Holes, markers: list[Any], demand: Demand, edges: Edges = NO_EDGES
    ) -> None:
        """`markers` are the values that stand for holes, which a valid sample must not come back as."""
        self.planes, self.holes, self.markers, self.demand = planes, holes, markers, demand
        self.edges, self.is_whole = edges, planes.dtype.kind != "f"
        self.box = tuple(slice(0, side) for side in planes.shape)
        self.valid = np.full(len(planes), planes[0].size)
        if holes is not None:
            self.valid -= np.count_nonzero(holes, axis=(1, 2))

    @cached_property
    def limits(self) -> NDArray[Any]:
        """The range of each plane's valid samples. Many planes that are asked the same share one."""
        planes, demand = self.planes.reshape(len(self.planes), -1), self.demand
        if self.holes is None:
            limits = np.stack([planes.min(axis=1), planes.max(axis=1)], axis=1)
        else:
            limits = np.zeros((len(planes), 2), planes.dtype)
            for number in np.flatnonzero(self.valid):
                known = planes[number][~self.holes[number].ravel()]
                limits[number] = known.min(), known.max()
        used = limits[self.valid > 0] if self.valid.any() else limits
        shared = len(planes) > 16 and (demand.errors == demand.errors[0]).all()
        limits[(self.valid == 0) | shared] = used[:, 0].min(), used[:, 1].max()
        return limits

    @cached_property
    def filled(self) -> Planes:
        if self.holes is None:
            return self.planes
        dtype = np.float32 if self.planes.itemsize <= 2 else np.float64
        out = np.empty(self.planes.shape, dtype)
        for part in batches(out, 2**20):
            tile, codes = (each[part].transpose(1, 2, 0) for each in (self.planes, self.holes))
            out[part] = fill_holes(tile, codes.view(np.uint8), self.limits[part, 0], dtype).transpose(2, 0, 1)
        return out

    def can_transform(self, steps: Reals) -> bool:
        if self.valid.all():
            return can_transform(self.limits, steps)
        # An empty plane is filled from another, and has the limits of them all.
        return can_transform(np.broadcast_to(self.limits[self.valid.argmin()], self.limits.shape), steps)

    def measure(self, copy: Planes) -> Reals:
        """As a reader gets the samples, and over the valid ones."""
        if self.markers or self.holes is not None:
            copy = copy.copy()
            step_aside(copy, self.markers)
        if self.holes is None:
            return norms(copy, self.planes)
        copy[self.holes] = 0
        return norms(copy, np.where(self.holes, copy, self.planes))

    def loads(self, errors: Reals) -> Reals:
        """For each plane, its pool's squared error over what is allowed."""
        pools = np.unique(self.demand.pools, return_inverse=True)[1]
        with np.errstate(over="ignore"):
            used = np.bincount(
                pools, (errors[:, 0] / (self.demand.errors * MARGIN)) ** 2 * self.planes[0].size
            )
        return np.asarray((used / np.maximum(np.bincount(pools, self.valid), 1))[pools])

    def meets(self, errors: Reals) -> bool:
        return bool(
            np.isfinite(errors).all()
            and (errors[:, 1] <= self.demand.bounds).all()
            and (self.loads(errors) <= 1).all()
        )

    def quanta(self, bounds: Reals) -> Reals:
        """The widest spacing of values that leaves none further off than its bound."""
        low, high = self.limits.T
        if self.planes.dtype.kind != "f":
            aside = sum((low <= marker) & (marker <= high) for marker in self.markers)
            return np.asarray(2 * np.floor(np.maximum(np.minimum(bounds, 2.0**62) - aside, 0)) + 1)
        # The sum is rounded to the dtype. A sample is such a number itself, so that at most doubles an error.
        with np.errstate(over="ignore"):
            spacing = np.spacing(np.maximum(np.abs(low), np.abs(high))).astype(np.float64)
        return np.asarray(
            np.maximum(np.minimum(bounds, 1e307), 2 * np.minimum(bounds, 1e307) - 3 * spacing) * MARGIN
        )

    def exact(self) -> Coded:
        layers = exact_section(self.planes, self.holes)
        copy, kind = (
            Section(layers, self.planes.shape, self.planes.dtype).pixels(self.box),
            f"u{self.planes.itemsize}",
        )
        wrong = copy.view(kind) != self.planes.view(kind)
        if self.holes is not None:
            wrong &= ~self.holes
        if wrong.any():
            raise AssertionError("an exact coding did not decode to its samples")
        return Coded(layers, np.zeros((len(self.planes), 2)))

    def on_grid(self, quanta: Reals) -> Coded | None:
        """Each sample as a whole number of quanta above the lowest. None if that does not meet the demand."""
        counts = self._counts(
            np.broadcast_to(self.limits[:, :1, None], self.planes.shape), quanta, quanta > 0
        )
        if counts is None or not quanta.all():
            return None
        first = head(GRID, self.limits) + corrections(quanta, encode_integers(counts, self.holes))
        layers = [first, *[b""] * (LAYERS - 1)]
        errors = self.measure(Section(layers, self.planes.shape, self.planes.dtype).pixels(self.box))
        return Coded(layers, errors) if self.meets(errors) else None

    def transform(self, steps: Reals, recipe: Recipe | None) -> Transformed:
        return Transformed(self.filled, steps, recipe, self.demand.quick)

    def as_terms(self, terms: Transformed, gain: float = 1.0) -> tuple[Coded, Planes]:
        """With no corrections, and the planes that it decodes to."""
        layers, weights, decoder = terms.encode(gain, self.limits)
        copy, (group, learnt, bases) = decoder.decode(self.box), terms.recipe
        step, (low, high) = gain * terms.steps.min(), self.limits.T.astype(np.float64)
        extent = 255 if copy.itemsize == 1 else (high - low).max()
        if seams := encode_seams(
            self.planes, copy, self.holes, self.edges, step, extent, BASES[bases[0]].block
        ):
            apply_seams(copy, seams, copy.shape, self.box, self.limits)
        layers = [head(TERMS, self.limits) + layers[0], *layers[1:], join([weights, seams, b""])]
        return Coded(layers, self.measure(copy), (group, learnt, *bases)), copy

    def corrected(self, coded: Coded, copy: Planes) -> Coded | None:
        """With corrections to the samples furthest off, until the demand is met. Overwrites `copy`."""
        if self.meets(coded.errors):
            return coded
        beyond, loads = coded.errors[:, 1] > self.demand.bounds, self.loads(coded.errors)
        quanta = self.quanta(self.demand.bounds)
        if not np.isfinite(coded.errors).all() or (counts := self._counts(copy, quanta, beyond)) is None:
            return None
        for plane in np.flatnonzero((loads > 1) & (coded.errors[:, 1] > 0)):
            # Each plane of a pool gives up the same share of its squared error.
            misses = self._misses(copy, slice(plane, plane + 1)).ravel()
            worst = _worst(misses / coded.errors[plane, 1], 1.002 - 1 / loads[plane])
            spacing = 1.2 * float(abs(misses[worst[-1]]))
            if self.is_whole:
                spacing = max(np.rint(spacing), 1)
            quanta[plane] = min(quanta[plane], spacing)
            worst = np.r_[worst, np.flatnonzero(counts[plane])]
            multiples = np.rint(misses[worst] / quanta[plane])
            counts[plane].ravel()[worst] = multiples.clip(-LARGEST_COUNT, LARGEST_COUNT)
        idle = ~beyond & (loads <= 1)
        quanta[idle] = quanta[idle.argmin()]
        fixes = corrections(quanta, encode_small(counts))
        del counts
        apply_corrections(copy, fixes, copy.shape, self.box, self.limits)
        errors, last = self.measure(copy), join([*split(coded.layers[-1], 3)[:2], fixes])
        return Coded([*coded.layers[:-1], last], errors, coded.recipe) if self.meets(errors) else None

    def _misses(self, copy: Planes, part: slice) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            misses = difference(self.planes[part], copy[part])
        if self.holes is not None:
            misses[self.holes[part]] = 0
        return misses

    def _counts(self, copy: Planes, quanta: Reals, wanted: NDArray[np.bool_]) -> NDArray[np.int32] | None:
        """How many quanta each sample of these planes is off. None if too many."""
        counts, divisors = np.empty(copy.shape, np.int32), np.where(wanted, quanta, np.inf)[:, None, None]
        for part in batches(copy):
            if not wanted[part].any():
                counts[part] = 0
                continue
            with np.errstate(all="ignore"):
                misses = self._misses(copy, part)
                np.rint(np.divide(misses, divisors[part].astype(misses.dtype), out=misses), out=misses)
            if not max(misses.max(), -misses.min()) < LARGEST_COUNT:
                return None
            counts[part] = misses
        return counts


def _worst(misses: NDArray[Any], share: float) -> NDArray[np.intp]:
    """The places of the largest, by falling size, whose correction takes this share off the squared error."""
    squares = np.square(misses, dtype=np.float64)
    large = np.flatnonzero(squares >= squares.mean() / 4)
    large = large[np.argsort(-squares[large], kind="stable")]
    # A correction leaves a little of a miss.
    return large[: np.searchsorted(np.cumsum(squares[large]), 1.15 * share * squares.sum()) + 1]
