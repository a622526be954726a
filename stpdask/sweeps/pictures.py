"""The pictures that are kept for the report: overviews, crops and error maps, with transparent holes."""

import io
import itertools
import json
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.showing.labels import name_slices
from stpdask.api.showing.look import look_of
from stpdask.api.showing.painting import Painter, read_shades
from stpdask.base.files.folders import Folder
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import ceil_div, share
from stpdask.base.raster.picked import Picked
from stpdask.base.settings import ViewSettings
from stpdask.io.source import Source
from stpdask.passes.overview import overview
from stpdask.passes.runner import Pass, Run
from stpdask.store.model import Model
from stpdask.store.view import view
from stpdask.store.workspace import Arrays
from stpdask.sweeps.grid import Point
from stpdask.sweeps.inputs import Input, input_key
from stpdask.sweeps.singular_values import keep_singular_values

OVERVIEW_SIDE = 400
CROP_SIDE = 256
ERROR_SCALE = 0.2
"""The error map is white at this share of the displayed range, for every run."""
BAND_SAMPLES, MAX_BANDS = 2**27, 16
"""A model's overview is a task for each band of its rows. Chunks that two bands share are decoded twice."""


class Caption(NamedTuple):
    """What the report says of the pictures of an input."""

    slices: str = ""
    """Which they are, in words."""
    south_up: bool = False
    east_first: bool = False

    @classmethod
    def read(cls, folder: Folder, key: str) -> "Caption":
        try:
            return cls(*json.loads(folder.read(f"{key}-caption.json")))
        except (OSError, ValueError, TypeError):
            return cls()


class Gallery:
    """Keeps the pictures of one input and of its runs, all on the original's scale.

    They show the middle slice as the viewer would, with the other colours or channels that belong to it.
    """

    def __init__(self, folder: Folder, named: Input, source: Source, run: Run) -> None:
        self._folder = folder
        rows, columns, slices = source.layout.tensor_shape
        look = look_of(source)
        self._slices = look.slices_at(slices // 2)
        self._size = ceil_div(max(rows, columns), OVERVIEW_SIDE)
        small = overview(run, Picked(source, self._slices), self._size)
        top, left = _busiest(small, self._size, rows, columns)
        self._crop = Window(
            slice(top, min(top + CROP_SIDE, rows)),
            slice(left, min(left + CROP_SIDE, columns)),
            slice(0, len(self._slices)),
        )
        self._original = self._crop_of(source)
        self._painter = Painter(look, slices // 2, [small, self._original])
        self._save(input_key(named), small, self._original)
        shown = name_slices(source, self._slices)
        if shown and named.part.slices:
            shown += ", counted within the input's 'slices'"
        caption = Caption(shown, look.orientation.south_up, look.orientation.east_first)
        folder.write(f"{input_key(named)}-caption.json", [json.dumps(caption).encode()])

    def add(self, point: Point, model: Model, run: Run) -> None:
        """Keep the pictures of a run that made a store."""
        # A multiple of the block, where one is near, lets the overview come from B alone.
        unit = math.lcm(*model.block)
        size = self._size
        if size >= 0.7 * unit:
            size = max(1, round(size / unit)) * unit
        shrunk = Picked(view(model, ViewSettings(downsample=size)), self._slices)
        shape = shrunk.layout.tensor_shape
        bands = min(math.prod(model.layout.shape) // BAND_SAMPLES, MAX_BANDS, shape[0])
        if bands > 1 and shrunk.read_memory(shape) <= run.workers.capacity.task_memory:
            found = run.execute(Pass("picture", bands, partial(_read_band, shrunk, bands)))
            small = np.concatenate([found[str(band)] for band in range(bands)])
        else:
            small = read_shades(shrunk)
        self._compare(point, small, model)
        if point.command == "decompose":
            keep_singular_values(self._folder, point.id, model)

    def add_pixels(self, point: Point, copy: Source, damaged: Source | None, run: Run) -> None:
        """Keep the pictures of a run that made plain pixels, and of any damage that it started from."""
        self._compare(point, overview(run, Picked(copy, self._slices), self._size), copy)
        if damaged:
            self._write(f"{point.id}-damaged.png", self._painter.paint(self._crop_of(damaged)))

    def _crop_of(self, raster: Raster) -> NDArray[np.float64]:
        return read_shades(Picked(raster, self._slices), self._crop)

    def _compare(self, point: Point, small: NDArray[Any], copy: Raster) -> None:
        crop = self._crop_of(copy)
        self._save(point.id, small, crop)
        self._write(f"{point.id}-error.png", self._painter.paint_error(crop, self._original, ERROR_SCALE))

    def _save(self, key: str, small: NDArray[Any], crop: NDArray[Any]) -> None:
        self._write(f"{key}-overview.webp", self._painter.paint(small))
        self._write(f"{key}-crop.png", self._painter.paint(crop))

    def _write(self, name: str, rgba: NDArray[np.uint8]) -> None:
        from PIL import Image

        file = io.BytesIO()
        # An overview may be lossy, and WebP is a tenth of a PNG's bytes.
        Image.fromarray(rgba).save(file, name.rpartition(".")[2], quality=90, method=0, compress_level=1)
        self._folder.write(name, [file.getvalue()])


def _read_band(raster: Raster, bands: int, band: int) -> Arrays:
    whole = Window.whole(raster.layout.tensor_shape)
    rows = share(whole.rows.stop, bands, band)
    return {str(band): read_shades(raster, whole._replace(rows=slice(rows.start, rows.stop)))}


def _busiest(small: NDArray[Any], size: int, rows: int, columns: int) -> tuple[int, int]:
    """Return the corner of the crop with the most contrast, of a few that are spread over the picture."""
    side = max(2, CROP_SIDE // size)

    def contrast(corner: tuple[int, int]) -> float:
        patch = small[corner[0] // size :, corner[1] // size :][:side, :side]
        return sum(float(np.nansum(np.abs(np.diff(patch, axis=axis)))) for axis in (0, 1))

    def starts(extent: int) -> list[int]:
        return [int(start) for start in np.linspace(0, max(0, extent - CROP_SIDE), 9)]

    return max(itertools.product(starts(rows), starts(columns)), key=contrast)
