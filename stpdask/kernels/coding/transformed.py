"""Writing planes as lapped Kronecker terms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats
from stpdask.kernels.coding.block_choice import choose_basis, probes_for
from stpdask.kernels.coding.hierarchy import analyse_levels, encode_levels
from stpdask.kernels.coding.lapped import (
    MEAN_PLACES,
    Header,
    LappedPlanes,
    step_number,
    step_of,
)
from stpdask.kernels.coding.mixing import mix
from stpdask.kernels.coding.patches import cut_patches
from stpdask.kernels.coding.prices import BIT_PRICE, prices
from stpdask.kernels.coding.recipes import BASES, PICTURE, Recipe, groups_of, vectors_of
from stpdask.kernels.coding.ringing import fit_filter
from stpdask.kernels.coding.streams import Events, Numbers, aligned, to_bytes
from stpdask.kernels.coding.terms import TERM_LAYERS
from stpdask.kernels.coding.tubes import TubeSample, vector_bits
from stpdask.kernels.samples.planes import batches, is_small

MAX_SPREAD = 2.0**19
"""In steps. Over a wider range of values, float32's rounding would come near a step."""
MAX_OFFSET = 2.0**44
SAFE = (1e-280, 1e280)
"""Steps and values outside this range could underflow or overflow on the way."""
FAINT = 0.02
"""Terms whose mean square, in steps, is less than this next to never have one that is worth coding."""
COMPONENT_BITS = 16
"""What a component costs beside its vector and its terms."""


def can_transform(limits: NDArray[Any], steps: NDArray[np.float64]) -> bool:
    low, high = limits.astype(np.float64).T
    peak = np.maximum(-low, high)
    if not (SAFE[0] < steps.min() and max(steps.max(), peak.max()) < SAFE[1]):
        return False
    return bool((high - low < MAX_SPREAD * steps).all() and (peak < MAX_OFFSET * steps).all())


class Centred:
    """Planes with no holes, about their means and in units of their steps."""

    def __init__(self, planes: NDArray[Any], steps: NDArray[np.float64]) -> None:
        self._planes, self.unit_numbers = planes, step_number(steps)
        self.steps = step_of(self.unit_numbers)
        some = planes.reshape(len(planes), -1)[:, :: planes[0].size // 4096 | 1]
        self.means = np.rint((some / self.steps[:, None]).mean(axis=1) * MEAN_PLACES).astype(np.int64)
        self._offsets = self.means * (self.steps / MEAN_PLACES)

    def cut(self, corners: Numbers, box: Any) -> Floats:
        some = np.stack(cut_patches(self._planes, corners, box), axis=1)
        real = np.float32 if is_small(some.dtype) else np.float64
        centred = np.subtract(some, self._offsets[:, None, None, None].astype(real), dtype=real)
        centred /= self.steps[:, None, None, None].astype(real)
        return centred.astype(np.float32, copy=False)

    def mix(self, group: slice, matrix: NDArray[Any], out: Floats) -> None:
        planes, offsets, steps = self._planes[group], self._offsets[group], self.steps[group]
        if is_small(planes.dtype):
            mix(planes, offsets.astype(np.float32), matrix / steps, out)
            return
        for part in batches(planes):
            out[part] = (planes[part] - offsets[part, None, None]) / steps[part, None, None]
        mix(out, np.zeros(len(out), np.float32), matrix, out)


class Transformed:
    """All the terms of some planes, which can then be coded at their steps times any gain near 1."""

    def __init__(
        self, planes: NDArray[Any], steps: NDArray[np.float64], recipe: Recipe | None, quick: bool = False
    ) -> None:
        """If `quick`, the recipe is chosen from fewer patches, and a picture gets no filter."""
        self._quick, self._shape = quick, planes.shape
        self._centred = Centred(planes, steps)
        self.steps = self._centred.steps
        self._components: Floats = aligned(planes.size).reshape(planes.shape)
        size, learnt = self._mix_slices(recipe)
        is_leader = np.arange(len(planes)) % size == 0
        self._families = [np.flatnonzero(is_leader), np.flatnonzero(~is_leader)]
        self.recipe = recipe or Recipe(size, learnt, self._choose_bases())
        self._levels = [
            analyse_levels(self._components, family, BASES[basis], FAINT)
            for family, basis in zip(self._families, self.recipe.bases, strict=True)
        ]
        self._kept = np.ones(len(planes), bool)
        if len(planes) > PICTURE:
            self._components = self._components[:0].copy()  # only a picture's filter needs them
            self._drop_weak_components()

    def _mix_slices(self, recipe: Recipe | None) -> tuple[int, bool]:
        """Transform along mode 3. Return the size of a group, and whether its vectors are learnt."""
        slices = self._shape[0]
        sample = None
        if slices > 1 and (recipe is None or recipe.learnt):
            sample = TubeSample(self._centred.cut, self._shape, self._quick)
        size, learnt = 1, False
        if recipe:
            size, learnt = recipe.group, recipe.learnt
        elif sample:
            size, learnt = sample.choose()
        self._places, self._vector_bits = np.ones(slices, np.int64), np.zeros(slices)
        self._vectors: list[Numbers] = []
        for group in groups_of(slices, size):
            numbers = None
            if sample and learnt:
                numbers, self._places[group] = sample.components(group)
                self._vectors += list(numbers)
                self._vector_bits[group] = vector_bits(numbers)
            # The rounded basis is not quite orthonormal, so it is its dual that gives the components.
            dual = np.linalg.inv(vectors_of(group.stop - group.start, numbers, self._places[group])).T
            self._centred.mix(group, dual, self._components[group])
        return size, learnt

    def _choose_bases(self) -> tuple[int, int]:
        probes = probes_for(len(self._components), self._quick)
        chosen = [
            choose_basis(self._components, family, probe)
            for family, probe in zip(self._families, probes, strict=True)
            if len(family)
        ]
        return chosen[0], chosen[-1]

    def _drop_weak_components(self) -> None:
        """Keep only those whose terms save more error than they and their vector cost in bits."""
        for family, levels in zip(self._families, self._levels, strict=True):
            if not levels:
                continue
            if_coded, if_dropped = sum((prices(terms) for terms in levels), np.zeros((len(family), 2))).T
            if_dropped += levels[-1].leading.ravel() ** 2 / BIT_PRICE
            self._kept[family] = if_dropped - if_coded > self._vector_bits[family] + COMPONENT_BITS

    def encode(self, gain: float, limits: NDArray[Any]) -> tuple[list[bytes], bytes, LappedPlanes]:
        """The layers, the filter, and what decodes those very bytes."""
        kept, number = self._kept, int(step_number(gain))
        numbers = [vector for vector, used in zip(self._vectors, kept, strict=False) if used]
        vectors = np.concatenate([np.empty(0, np.int64), *numbers])
        header = Header(
            self.recipe, number, self._centred.unit_numbers, self._centred.means, self._places * kept, vectors
        )
        events: list[list[Events]] = [header.events(), *([] for _ in range(TERM_LAYERS - 1))]
        for family, levels in zip(self._families, self._levels, strict=True):
            encode_levels(levels, np.flatnonzero(kept[family]), 1 / step_of(number), events)
        layers = [to_bytes(events.pop(0)) for _ in range(TERM_LAYERS)]
        decoder = LappedPlanes(layers, self._shape, limits)
        if decoder.filter_shape and not self._quick:
            decoder.filter = fit_filter(decoder, self._components, float(step_of(number)))
        return layers, b"" if decoder.filter is None else decoder.filter.tobytes(), decoder
