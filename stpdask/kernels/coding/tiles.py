"""A tile to bytes and back: its holes, and its slices in sections."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata, Window
from stpdask.base.raster.grid import Shape
from stpdask.kernels.coding.demand import Coded, Demand
from stpdask.kernels.coding.integers import decode_integers, encode_integers
from stpdask.kernels.coding.lossy import SourcePlanes
from stpdask.kernels.coding.recipes import Recipe
from stpdask.kernels.coding.seams import NO_EDGES, Edges
from stpdask.kernels.coding.search import smallest
from stpdask.kernels.coding.sections import LAYERS, Section
from stpdask.kernels.coding.streams import join, split
from stpdask.kernels.samples.holes import MASKED, find_holes, markers_of, restore_holes
from stpdask.kernels.samples.planes import from_planes, norms, parts_of, plane_dtype, to_planes

HOLES, SECTIONS, VERBATIM, KEPT = 1, 2, 4, 8
"""Flags of a tile's first byte: it has hole codes; it has several sections; its holes keep their own bits; it
has samples that are kept exactly, beside its sections."""

PART_SHARE = math.sqrt(0.5) * (1 - 1e-9)
"""Of a complex sample's allowed error, for each of its two parts."""

Codes = NDArray[np.uint8]


class SourceTile:
    """Pixels, as rows x columns x slices, that may be coded several ways."""

    def __init__(
        self,
        pixels: NDArray[Any],
        metadata: Metadata,
        mask: NDArray[np.bool_] | None = None,
        kept: NDArray[np.bool_] | None = None,
    ) -> None:
        """The samples where `kept` is true come back exactly. To the sections they are more `holes`."""
        self._pixels, self._metadata = pixels, metadata
        self.parts = parts_of(pixels.dtype)
        self.planes = to_planes(pixels)
        self.codes: Codes | None = None
        self.holes: NDArray[np.bool_] | None = None
        self.kept: NDArray[np.bool_] | None = None
        if (codes := find_holes(pixels, metadata, mask)) is not None:
            self.codes = to_planes(codes)
            self.holes = self._for_planes(self.codes != 0)
            if kept is not None:
                kept = kept & (codes == 0)
        if kept is not None and kept.any():
            self.kept = to_planes(kept).view(bool)
            apart = self._for_planes(self.kept)
            self.holes = apart if self.holes is None else self.holes | apart

    def _for_planes(self, of_slices: NDArray[Any]) -> NDArray[Any]:
        """Repeat what a complex slice has for its two planes."""
        return np.repeat(of_slices, self.parts, axis=0)

    def code(self, demand: Demand, recipe: Sequence[int] = (), edges: Edges = NO_EDGES) -> Coded:
        """Return the fewest bytes found that meet the demand. The errors are those of these very bytes.

        The exact slices form one section, and each family of the others one more.
        """
        markers = markers_of(self._pixels.dtype, self._metadata)
        # A complex sample that comes out as a marker is moved off it, which a bound cannot allow for.
        may_break_bound = self.parts == 2 and markers and np.isfinite(demand.bounds).any()
        if self._pixels.dtype.kind == "b" or may_break_bound:
            demand = demand.at_most(0)  # a step of 0 is an exact copy
        # Where hole codes would lose a NaN's own bits, an exact copy stores holes as samples.
        verbatim = bool(demand.exact.all()) and not self._holes_are_plain()
        section_of = np.unique(np.where(demand.exact, -1, demand.families), return_inverse=True)[1]
        demand = demand[np.arange(len(self.planes)) // self.parts]
        if self.parts == 2:
            demand = replace(demand, bounds=demand.bounds * PART_SHARE, errors=demand.errors * PART_SHARE)
            markers = []

        members = self._members(section_of)
        known = Recipe.from_numbers(recipe) if len(members) == 1 else None
        sections, errors = [], np.empty((len(self.planes), 2))
        for which in members:
            holes = None if verbatim else self._holes_of(which, demand[which])
            sections.append(
                smallest(SourcePlanes(self.planes[which], holes, markers, demand[which], edges), known)
            )
            errors[which] = sections[-1].errors

        layers = [join([section.layers[layer] for section in sections]) for layer in range(LAYERS)]
        layers[0] = self._first_layer(layers[0], section_of, demand, verbatim)
        if self.parts == 2:
            errors = self._complex_errors(layers, errors)
        return Coded(layers, errors, sections[0].recipe if len(sections) == 1 else ())

    def _members(self, section_of: NDArray[np.intp]) -> list[Any]:
        """Return an index of the planes of each section. That of a lone section copies nothing."""
        if not section_of.any():
            return [slice(None)]
        return [
            np.flatnonzero(self._for_planes(section_of) == label) for label in range(section_of.max() + 1)
        ]

    def _holes_of(self, which: Any, demand: Demand) -> NDArray[np.bool_] | None:
        """Return the samples that a section need not keep. An exact one keeps what only a mask hides."""
        if self.holes is None:
            return None
        holes = self.holes[which]
        if self.codes is not None and demand.exact.all():
            holes = self._for_planes(self.codes % MASKED != 0)[which]
        return holes if holes.any() else None

    def _first_layer(
        self, sections: bytes, section_of: NDArray[np.intp], demand: Demand, verbatim: bool
    ) -> bytes:
        """Put the flags, and the pieces that all sections share, before the sections' first layer."""
        flags, shared = VERBATIM * verbatim, []
        if self.codes is not None:
            flags |= HOLES
            shared.append(_checked(self.codes))
        if self.kept is not None:
            flags |= KEPT
            shared.append(self._kept_piece(self.kept, demand))
        if section_of.any():
            flags |= SECTIONS
            shared.append(_checked(section_of.reshape(1, 1, -1)))
        return bytes([flags]) + join([*shared, sections])

    def _kept_piece(self, kept: NDArray[np.bool_], demand: Demand) -> bytes:
        """Return where the kept samples are, and an exact section in which all others are holes."""
        others = self._for_planes(~kept)
        return join([_checked(kept), SourcePlanes(self.planes, others, [], demand).exact().layers[0]])

    def _holes_are_plain(self) -> bool:
        """Whether their codes bring back their very bits. A NaN has a sign, and may carry a message."""
        if self.codes is None or self._pixels.dtype.kind not in "fc":
            return True
        restored = self._pixels.copy()
        restore_holes(restored, self.codes.transpose(1, 2, 0), self._metadata)
        return to_planes(restored).tobytes() == self.planes.tobytes()

    def _complex_errors(self, layers: list[bytes], errors: NDArray[np.float64]) -> NDArray[np.float64]:
        if not errors.any():
            return errors[::2]
        copy, window = np.empty_like(self._pixels), Window.whole(self._pixels.shape)
        CodedTile(layers, copy.shape, copy.dtype, self._metadata).read(window, copy)
        with np.errstate(invalid="ignore", over="ignore"):
            sizes = to_planes(np.abs(np.subtract(copy, self._pixels, dtype=np.complex128)))
        if self.codes is not None:
            sizes = np.where(self.codes, 0, sizes)
        return norms(sizes)


def _checked(planes: NDArray[Any]) -> bytes:
    data = encode_integers(planes.astype(np.int32))
    if not np.array_equal(decode_integers(data, planes.shape), planes):
        raise AssertionError("hole codes did not decode to themselves")
    return data


class CodedTile:
    """Decodes the leading layers that it is given. Raises ValueError if they are malformed."""

    def __init__(
        self, layers: Sequence[bytes], shape: Shape, dtype: np.dtype[Any], metadata: Metadata
    ) -> None:
        if not layers[0] or layers[0][0] >= 2 * KEPT:
            raise ValueError("a tile has unknown flags")
        self._flags, self._shape, self._dtype, self._metadata = layers[0][0], shape, dtype, metadata
        self._shared = split(layers[0][1:], 1 + (self._flags & (HOLES | KEPT | SECTIONS)).bit_count())
        self._layers = [self._shared.pop(), *layers[1:]]

    def holes(self, window: Window) -> Codes | None:
        if not self._flags & HOLES:
            return None
        codes = decode_integers(self._shared[0], (self._shape[2], *self._shape[:2]))
        if codes.min() < 0 or codes.max() >= 2 * MASKED:
            raise ValueError("a hole has a code that means nothing")
        return codes.transpose(1, 2, 0)[window].astype(np.uint8)

    def read(self, window: Window, out: NDArray[Any]) -> None:
        """The pixels of a window, with its holes. This needs all the layers."""
        from_planes(self._gather(window, lambda section, box: section.pixels(box)), out)
        if not self._flags & VERBATIM:
            restore_holes(out, self.holes(window), self._metadata)
        if self._flags & KEPT:
            self._put_back_kept(window, out)

    def _put_back_kept(self, window: Window, out: NDArray[Any]) -> None:
        (height, width, slices), parts = self._shape, parts_of(self._dtype)
        places, exact = split(self._shared[self._flags & HOLES], 2)
        kept = decode_integers(places, (slices, height, width)).transpose(1, 2, 0)[window] != 0
        section = Section(
            [exact, *[b""] * (LAYERS - 1)], (parts * slices, height, width), plane_dtype(self._dtype)
        )
        planes = slice(parts * window.slices.start, parts * window.slices.stop)
        values = np.empty_like(out)
        from_planes(section.pixels((planes, *window[:2])), values)
        np.copyto(out, values, where=kept)

    def means(self, window: Window, step: tuple[int, int], out: NDArray[Any]) -> None:
        """Over cells of these sides, which are powers of two. What holes add to them is not defined.

        A tile with kept samples needs all its layers for this.
        """

        def averaged(planes: NDArray[Any], side: int) -> NDArray[Any]:
            for axis, size in enumerate(step, 1):
                planes = _means(planes, axis, size // side, plane_dtype(out.dtype))
            return planes

        if self._flags & KEPT:
            pixels = np.empty(window.shape, self._dtype)
            self.read(window, pixels)
            from_planes(averaged(to_planes(pixels), 1), out)
        else:
            from_planes(
                self._gather(window, lambda section, box: averaged(*section.sketch(box, min(step)))), out
            )

    def _gather(self, window: Window, decode: Any) -> NDArray[Any]:
        (height, width, slices), parts = self._shape, parts_of(self._dtype)
        first, last, dtype = parts * window.slices.start, parts * window.slices.stop, plane_dtype(self._dtype)
        if not self._flags & SECTIONS:
            return decode(
                Section(self._layers, (parts * slices, height, width), dtype),
                (slice(first, last), *window[:2]),
            )  # type: ignore[no-any-return]
        section_of = np.repeat(decode_integers(self._shared[-1], (1, 1, slices)).ravel(), parts)
        if section_of.min() < 0 or section_of.max() >= slices:
            raise ValueError("a slice belongs to no section")
        pieces, out = [split(layer, int(section_of.max()) + 1) for layer in self._layers], np.empty(0)
        for label in np.unique(section_of[first:last]).tolist():
            members = np.flatnonzero(section_of == label)
            section = Section([layer[label] for layer in pieces], (len(members), height, width), dtype)
            wanted = slice(*np.searchsorted(members, (first, last)).tolist())
            planes = decode(section, (wanted, *window[:2]))
            if not out.size:
                out = np.empty((last - first, *planes.shape[1:]), planes.dtype)
            out[members[wanted] - first] = planes
        return out


def _means(planes: NDArray[Any], axis: int, size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Over runs along one axis. The last may be shorter."""
    if size == 1:
        return planes.astype(dtype, copy=False)
    moved, length = planes.swapaxes(0, axis), planes.shape[axis]
    sums = np.zeros_like(moved[::size], dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        for offset in range(min(size, length)):
            sums[: len(moved[offset::size])] += np.multiply(moved[offset::size], 1 / size, dtype=dtype)
        sums[-1] *= size / (length - size * (len(sums) - 1))
    return sums.swapaxes(0, axis)


def layers_for(shrink: int) -> int:
    """How many layers a picture needs if it will be averaged over so many pixels each way."""
    return LAYERS - sum(shrink >= least for least in (2, 4, 8, 16, 32))
