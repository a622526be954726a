"""Where a raster's samples are: on a ruler, on a map, or in a body."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.cuts import Cut, Cuts
from stpdask.base.meaning.units import LENGTHS

Vector = tuple[float, ...]
BODY_FRAMES = ("RAS", "LPS")
MODEL_TYPE, RASTER_TYPE, GEOGRAPHIC_TYPE, PROJECTED_TYPE, LINEAR_UNITS = 1024, 1025, 2048, 3072, 3076
"""GeoTIFF's keys."""
_METRE, _PIXEL_IS_POINT = 9001, 2
_WHOLE = Cut(0, 0)


class Step(NamedTuple):
    """The even spacing of one axis."""

    size: float
    unit: str | None = None
    """As OME-Zarr spells it: 'micrometer', 'second'."""
    first: float | None = None
    """The centre of the first sample. Outputs take None as 0."""

    def resampled(self, cut: Cut) -> "Step":
        shift = cut.old_index(0) * self.size
        is_for_print = self.unit == "inch"  # dots per inch place nothing
        if self.first is None and (not shift or is_for_print):
            return Step(self.size * cut.factor, self.unit)
        return Step(self.size * cut.factor, self.unit, (self.first or 0.0) + shift)


@dataclass(frozen=True)
class Affine:
    """A sample lies at `origin` + Σ (index - `anchor`) x `moves[axis]` + Σ `offsets[axis][index]`."""

    moves: dict[str, Vector]
    origin: Vector
    anchor: float = 0.0
    """0, or -0.5 where the file gives the first pixel's corner. Converting that would round it."""
    offsets: dict[str, tuple[Vector, ...]] = field(default_factory=dict)
    """For an axis with uneven gaps, how far each index lies from the first."""

    @classmethod
    def on_map(cls, transform: Vector) -> Self:
        """Take the six numbers of rasterio's transform, which counts from the first pixel's corner.

        >>> Affine.on_map((10, 0, 500, 0, -10, 400)).origin
        (505.0, 395.0)
        """
        a, b, x, d, e, y = transform
        return cls({"X": (a, d), "Y": (b, e)}, (x + (a + b) / 2, y + (d + e) / 2))

    def point(self, index: float) -> Vector:
        """Return where this index of every axis lies: 0 is the first sample's centre, -0.5 its corner."""
        if index == self.anchor:
            return self.origin
        diagonal = np.sum(list(self.moves.values()), axis=0)
        return tuple((self.origin + (index - self.anchor) * diagonal).tolist())

    def shifts(self, axis: str, indices: NDArray[Any]) -> NDArray[Any]:
        """Return, in a row for each of these indices of an axis, how far it lies from the first."""
        if axis in self.offsets:
            return np.asarray(np.array(self.offsets[axis])[indices])
        return np.outer(indices, self.moves.get(axis, np.zeros(len(self.origin))))

    def with_uneven_axis(self, axis: str, shifts: Any) -> "Affine":
        """Return it with an axis whose indices lie so far from the present origin, a row for each."""
        offsets = tuple(map(tuple, (shifts - shifts[0]).tolist()))
        origin = tuple((self.origin + shifts[0]).tolist())
        return Affine(self.moves, origin, self.anchor, self.offsets | {axis: offsets})

    def resampled(self, cuts: Cuts) -> "Affine":
        moves = {}
        shift = np.zeros(len(self.origin))
        for axis, move in self.moves.items():
            cut = cuts.get(axis, _WHOLE)
            moves[axis] = tuple(part * cut.factor for part in move)
            shift += (cut.old_index(self.anchor) - self.anchor) * np.array(move)
        moved = Affine(moves, tuple((self.origin + shift).tolist()), self.anchor)
        for axis, each in self.offsets.items():
            cut = cuts.get(axis, Cut(0, len(each)))
            kept = np.array(each[cut.span])
            size = round(cut.factor)
            cells = [kept[start : start + size].mean(axis=0) for start in range(0, len(kept), size)]
            moved = moved.with_uneven_axis(axis, np.array(cells))
        return moved


class ControlPoint(NamedTuple):
    """A point of the image, by its indices, and where it is on the map."""

    row: float
    column: float
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class GeoTiffForm:
    """What a GeoTIFF says beside the place itself, so that its tags can be written as they were."""

    key_tags: dict[str, Any] = field(default_factory=dict)
    """The tags that hold its CRS, by tifffile's names."""
    placed_by: Literal["scale", "matrix"] | None = None
    heights: tuple[float, float] = (0.0, 0.0)
    """The vertical scale and offset."""

    @property
    def keys(self) -> dict[int, int]:
        """Those keys whose value is one small number."""
        keys = self.key_tags.get("GeoKeyDirectoryTag", [])
        return {keys[at]: keys[at + 3] for at in range(4, len(keys) - 3, 4) if not keys[at + 1]}

    @property
    def anchor(self) -> float:
        """The index that the tags call 0: the centre of the first pixel, or its corner."""
        return 0.0 if self.keys.get(RASTER_TYPE) == _PIXEL_IS_POINT else -0.5


@dataclass(frozen=True)
class Place:
    steps: dict[str, Step] = field(default_factory=dict)
    """Along the axes themselves, as a microscope or a clock measures them."""
    affine: Affine | None = None
    crs: str | None = None
    """The world of `affine`: WKT or 'EPSG:N' on a map, 'RAS' or 'LPS' in a body. See also `geotiff`."""
    control_points: tuple[ControlPoint, ...] = ()
    rpc: Vector = ()
    """A satellite's rational polynomials, in the order of GeoTIFF's tag."""
    geotiff: GeoTiffForm = field(default_factory=GeoTiffForm)
    objective_power: float | None = None
    """The magnification of the lens that took the picture."""

    @property
    def transform(self) -> Vector | None:
        """The six numbers of rasterio's transform. None if the rows and columns are not on a map.

        >>> Place(affine=Affine.on_map((10, 0, 500, 0, -10, 400))).transform
        (10, 0, 500.0, 0, -10, 400.0)
        """
        affine = self.affine
        if not affine or len(affine.origin) != 2 or self.crs in BODY_FRAMES or {"X", "Y"} - set(affine.moves):
            return None
        a, d = affine.moves["X"]
        b, e = affine.moves["Y"]
        x, y = affine.point(-0.5)
        return a, b, x, d, e, y

    @property
    def has_geotiff_tags(self) -> bool:
        return bool(self.geotiff.key_tags or self.geotiff.placed_by or self.control_points or self.rpc)

    @property
    def is_georeferenced(self) -> bool:
        return bool(self.transform or self.control_points or self.rpc)

    def as_attributes(self) -> dict[str, Any]:
        """Return what formats that have no field for it keep as attributes of the whole file."""
        if not self.objective_power:
            return {}
        return {"objective_power": self.objective_power}

    def rulers(self) -> dict[str, Step]:
        """Return a step for each axis, for programs that know no map and draw rows downwards.

        On a map, columns count eastwards and rows southwards, so a row lies at minus its northing. A grid
        that is turned has only the size of its pixels.
        """
        if not (self.affine and (transform := self.transform)):
            return self.steps
        a, b, _, d, e, _ = transform
        x, y = self.affine.point(0)
        unit = "meter" if self._is_in_metres() else None
        if b or d:
            return self.steps | {"X": Step(math.hypot(a, d), unit), "Y": Step(math.hypot(b, e), unit)}
        return self.steps | {"X": Step(a, unit, x), "Y": Step(-e, unit, -y)}

    def _is_in_metres(self) -> bool:
        return self.geotiff.keys.get(LINEAR_UNITS) == _METRE or is_in_metres(self.crs or "")

    def pixels_per(self, unit: str) -> tuple[float, float] | None:
        """Return the pixels in a unit of length along X and Y, if both are known."""
        densities = []
        for axis in "XY":
            step = self.steps.get(axis, Step(0))
            if step.unit not in LENGTHS or not step.size > 0:
                return None
            densities.append(LENGTHS[unit][1] / (step.size * LENGTHS[step.unit][1]))
        return densities[0], densities[1]

    def resampled(self, cuts: Cuts) -> Self:
        """Return the place of what the cuts keep. Every point of the image stays where it was."""
        rows, columns = cuts.get("Y", _WHOLE), cuts.get("X", _WHOLE)
        points = tuple(
            point._replace(row=rows.new_index(point.row), column=columns.new_index(point.column))
            for point in self.control_points
        )
        rpc = list(self.rpc)
        if rpc:
            rpc[2:4] = rows.new_index(rpc[2]), columns.new_index(rpc[3])  # the offsets of line and sample
            rpc[7:9] = rpc[7] / rows.factor, rpc[8] / columns.factor  # their scales
        return replace(
            self,
            steps={axis: step.resampled(cuts.get(axis, _WHOLE)) for axis, step in self.steps.items()},
            affine=self.affine and self.affine.resampled(cuts),
            control_points=points,
            rpc=tuple(rpc),
        )

    def renamed(self, letters: Mapping[str, str]) -> Self:
        """Return it with each axis under its new letter, and without the axes that have none."""
        affine = None
        if self.affine and (moves := rename_keys(self.affine.moves, letters)):
            affine = replace(self.affine, moves=moves, offsets=rename_keys(self.affine.offsets, letters))
        place = replace(self, steps=rename_keys(self.steps, letters), affine=affine)
        if (letters.get("Y"), letters.get("X")) == ("Y", "X"):
            return place
        return replace(place, control_points=(), rpc=())


def rename_keys(by_axis: Mapping[str, Any], letters: Mapping[str, str]) -> dict[str, Any]:
    return {letters[axis]: value for axis, value in by_axis.items() if axis in letters}


def is_geographic(crs: str) -> bool:
    """Return whether a CRS is one of latitude and longitude.

    EPSG gives its codes from 4000 to 4999 to those, with few exceptions.
    """
    pattern = r"(COMPD_CS\[[^,]*,\s*)?GEO(GCS|GCRS|DCRS)|EPSG:4\d{3}$"
    return bool(re.match(pattern, crs.strip(), re.IGNORECASE))


def is_in_metres(crs: str) -> bool:
    """Return whether a WKT is of a projection in metres. The unit of its axes follows the last parameter."""
    ending = crs.rpartition("PARAMETER")[2]
    return not is_geographic(crs) and bool(re.search(r'UNIT\["met(re|er)",1[],]', ending))
