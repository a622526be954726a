"""Writing planes as lapped Kronecker terms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats
from stpdask.kernels.coding.choice import (
    BASES,
    PICTURE,
    PICTURE_PROBES,
    QUICK_PROBES,
    QUICK_STACK_PROBES,
    STACK_PROBES,
    Recipe,
    Spectra,
    choose_basis,
    groups_of,
    vector_bits,
    vectors_of,
)
from stpdask.kernels.coding.hierarchy import analyse_levels, encode_levels
from stpdask.kernels.coding.lapped import (
    FILTER_PLACES,
    MEAN_PLACES,
    Header,
    LappedPlanes,
    step_number,
    step_of,
)
from stpdask.kernels.coding.mixing import FEATURES, REACH, RUN, feature_space, features, mix
from stpdask.kernels.coding.prices import BIT_PRICE, prices
from stpdask.kernels.coding.streams import Events, Numbers, aligned, to_bytes
from stpdask.kernels.coding.terms import TERM_LAYERS
from stpdask.kernels.samples.planes import is_small

MAX_SPREAD = 2.0**19
"""In steps. Over a wider range of values, float32's rounding would come near a step."""
MAX_OFFSET = 2.0**44
SAFE = (1e-280, 1e280)
"""Steps and values outside this range could underflow or overflow on the way."""
FAINT = 0.02
"""Terms whose mean square, in steps, is less than this next to never have one that is worth coding."""
BAND = 20
"""Rows at a time on which the filter is fitted."""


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
        some = np.stack(
            [self._planes[:, y : y + box[0], x : x + box[1]] for _, y, x in corners.tolist()], axis=1
        )
        real = np.float32 if is_small(some.dtype) else np.float64
        centred = np.subtract(some, self._offsets[:, None, None, None].astype(real), dtype=real)
        centred /= self.steps[:, None, None, None].astype(real)
        return centred.astype(np.float32, copy=False)

    def mix(self, group: slice, matrix: NDArray[Any], out: Floats) -> None:
        planes, offsets, steps = self._planes[group], self._offsets[group], self.steps[group]
        if is_small(planes.dtype):
            mix(planes, offsets.astype(np.float32), matrix / steps, out)
            return
        batch = max(1, 2**16 // planes[0].size)
        for part in (slice(start, start + batch) for start in range(0, len(planes), batch)):
            out[part] = (planes[part] - offsets[part, None, None]) / steps[part, None, None]
        mix(out, np.zeros(len(out), np.float32), matrix, out)


class Transformed:
    """All the terms of some planes, which can then be coded at their steps times any gain near 1."""

    def __init__(
        self, planes: NDArray[Any], steps: NDArray[np.float64], recipe: Recipe | None, quick: bool = False
    ) -> None:
        """If `quick`, a picture's bases are chosen from fewer patches, and it gets no filter."""
        self._quick = quick
        self._shape, self._centred = planes.shape, (centred := Centred(planes, steps))
        self.steps = centred.steps
        spectra = (
            Spectra(centred.cut, planes.shape, quick)
            if len(planes) > 1 and (not recipe or recipe.learnt)
            else None
        )
        size, learnt = recipe[:2] if recipe else spectra.choose() if spectra else (1, False)
        self._components = aligned(planes.size).reshape(planes.shape)
        self._places, self._vectors = np.ones(len(planes), np.int64), []
        self._vector_bits = np.zeros(len(planes))
        for group in groups_of(len(planes), size):
            numbers = None
            if spectra and learnt:
                numbers, self._places[group] = spectra.components(group)
                self._vectors += list(numbers)
                self._vector_bits[group] = vector_bits(numbers)
            # The rounded basis is not quite orthonormal, so it is its dual that gives the components.
            dual = np.linalg.inv(vectors_of(group.stop - group.start, numbers, self._places[group])).T
            centred.mix(group, dual, self._components[group])
        leads = np.arange(len(planes)) % size == 0
        self._families = [np.flatnonzero(leads), np.flatnonzero(~leads)]
        self.recipe = recipe or Recipe(size, learnt, self._choose_bases())
        self._levels = [
            analyse_levels(self._components, family, BASES[basis], FAINT) if len(family) else []
            for family, basis in zip(self._families, self.recipe.bases, strict=True)
        ]
        self._kept = np.ones(len(planes), bool)
        if len(planes) > PICTURE:
            self._components = self._components[:0].copy()
            for family, levels in zip(self._families, self._levels, strict=True):
                cost, dropped = sum((prices(terms) for terms in levels), np.zeros((len(family), 2))).T
                dropped += levels[-1].leading.ravel() ** 2 / BIT_PRICE if levels else 0
                self._kept[family] = dropped - cost > self._vector_bits[family] + 16

    def _choose_bases(self) -> tuple[int, int]:
        if len(self._components) <= PICTURE:
            probes = QUICK_PROBES if self._quick else PICTURE_PROBES
        else:
            probes = QUICK_STACK_PROBES if self._quick else STACK_PROBES
        chosen = [
            choose_basis(self._components, family, probe)
            for family, probe in zip(self._families, probes, strict=True)
            if len(family)
        ]
        return chosen[0], chosen[-1]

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
            decoder.filter = self._fit_filter(decoder, float(step_of(number)))
        return layers, b"" if decoder.filter is None else decoder.filter.tobytes(), decoder

    def _fit_filter(self, decoder: LappedPlanes, gain: float) -> NDArray[np.int8] | None:
        """Least squares on a few bands of rows. None if that gains less than its bytes are worth."""
        slices, height, width = self._shape
        if min(height, width) <= 2 * REACH or height * width < 4096:
            return None
        gram, pull, seen = np.zeros((FEATURES, FEATURES)), np.zeros((FEATURES, slices)), 0
        bands = max(1, min(4, height // BAND))
        for top in ((2 * number + 1) * max(height - BAND, 0) // (2 * bands) for number in range(bands)):
            rows = range(top, min(top + BAND, height))
            leader, followers = decoder.components(slice(0, slices), rows)
            places = np.array([(y, x) for y in rows[REACH:-REACH:3] for x in range(0, min(width, 4096), RUN)])
            found = feature_space(len(places))
            features(leader.values[0], leader.first, (height, width), places, found)
            lines, span = places[:: -(-min(width, 4096) // RUN), 0], min(width, 4096)
            found = (
                found[..., :RUN]
                .transpose(1, 0, 2)
                .reshape(FEATURES, len(lines), -1)[..., :span]
                .reshape(FEATURES, -1)
            )
            copy = np.concatenate(
                [part.values[:, part.first + lines, :span] for part in (leader, followers)[:slices]]
            )
            errors = (self._components[:, lines, :span] / np.float32(gain) - copy).reshape(slices, -1)
            gram += found @ found.T
            pull += found @ errors.T
            seen += errors.shape[1]
        ridge = np.diag(1e-4 * np.diag(gram) + 1e-3 * seen / FILTER_PLACES + 1e-9)
        numbers = np.rint(np.linalg.solve(gram + ridge, pull) * FILTER_PLACES).clip(-127, 127)
        weights = numbers / FILTER_PLACES
        gained = ((2 * pull - gram @ weights) * weights).sum() * height * width / seen
        return numbers.T.astype(np.int8, order="C") if gained > 2 * 8 * numbers.size * BIT_PRICE else None
