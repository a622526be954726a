"""The pictures that are kept for the report: overviews, crops and error maps.

They show the stored numbers in the stored order, with transparent holes. `strips.py` turns them for the eye.
"""

import io
import itertools
import json
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.results.display import holes_in, shades_of
from stpdask.api.results.looks import is_inverted, is_south_up, name_slices
from stpdask.base.files.folders import Folder
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import ceil_div, share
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


class Look(NamedTuple):
    """How the pictures of an input are to be shown."""

    slices: str = ""
    """Which they are, in words."""
    south_up: bool = False
    inverted: bool = False

    @classmethod
    def read(cls, folder: Folder, key: str) -> "Look":
        try:
            return cls(*json.loads(folder.read(f"{key}-look.json")))
        except (OSError, ValueError, TypeError):
            return cls()


class Gallery:
    """Keeps the pictures of one input and of its runs, all on the original's scale.

    They show a colour picture as it is, and of anything else the middle slice.
    """

    def __init__(self, folder: Folder, named: Input, source: Source, run: Run) -> None:
        self._folder = folder
        rows, columns, _ = source.layout.tensor_shape
        self._slices = _shown_slices(source)
        self._size = ceil_div(max(rows, columns), OVERVIEW_SIDE)
        small = overview(run, source, self._slices, self._size)
        top, left = _busiest(small, self._size, rows, columns)
        self._crop = Window(
            slice(top, min(top + CROP_SIDE, rows)), slice(left, min(left + CROP_SIDE, columns)), self._slices
        )
        self._original = _shades(source, self._crop)
        self._low, self._span = _displayed_range(source, small, self._original)
        self._save(input_key(named), small, self._original)
        shown = name_slices(source, self._slices)
        if shown and named.part.slices:
            shown += ", counted within the input's 'slices'"
        look = Look(shown, is_south_up(source), is_inverted(source, self._slices.start))
        folder.write(f"{input_key(named)}-look.json", [json.dumps(look).encode()])

    def add(self, point: Point, model: Model, run: Run) -> None:
        """Keep the pictures of a run that made a store."""
        # A multiple of the block, where one is near, lets the overview come from B alone.
        unit = math.lcm(*model.block)
        size = self._size
        if size >= 0.7 * unit:
            size = max(1, round(size / unit)) * unit
        shrunk = view(model, ViewSettings(slices=(self._slices.start, self._slices.stop), downsample=size))
        shape = shrunk.layout.tensor_shape
        bands = min(math.prod(model.layout.shape) // BAND_SAMPLES, MAX_BANDS, shape[0])
        if bands > 1 and shrunk.read_memory(shape) <= run.workers.capacity.task_memory:
            found = run.execute(Pass("picture", bands, partial(_read_band, shrunk, bands)))
            small = np.concatenate([found[str(band)] for band in range(bands)])
        else:
            small = _shades(shrunk, Window.whole(shape))
        self._compare(point, small, model)
        if point.command == "decompose":
            keep_singular_values(self._folder, point.id, model)

    def add_pixels(self, point: Point, copy: Source, damaged: Source | None, run: Run) -> None:
        """Keep the pictures of a run that made plain pixels, and of any damage that it started from."""
        self._compare(point, overview(run, copy, self._slices, self._size), copy)
        if damaged:
            self._write(f"{point.id}-damaged.png", self._scaled(_shades(damaged, self._crop)))

    def _compare(self, point: Point, small: NDArray[Any], copy: Raster) -> None:
        crop = _shades(copy, self._crop)
        self._save(point.id, small, crop)
        error = np.fmax.reduce(np.abs(crop - self._original), axis=2, keepdims=True)
        heat = 3 * error / (ERROR_SCALE * self._span) - np.arange(3)  # black, red, yellow, white
        self._write(f"{point.id}-error.png", heat)

    def _save(self, key: str, small: NDArray[Any], crop: NDArray[Any]) -> None:
        self._write(f"{key}-overview.webp", self._scaled(small))
        self._write(f"{key}-crop.png", self._scaled(crop))

    def _scaled(self, values: NDArray[Any]) -> NDArray[Any]:
        """Map the displayed range to 0 to 1."""
        return (values - self._low) / self._span

    def _write(self, name: str, shades: NDArray[Any]) -> None:
        from PIL import Image

        known = np.isfinite(shades).any(axis=2, keepdims=True)
        bands = np.clip(np.nan_to_num(shades), 0, 1)
        if not known.all():
            bands = np.concatenate([bands, known], axis=2)
        levels = np.rint(255 * bands).astype(np.uint8)
        if levels.shape[2] == 1:
            levels = levels[..., 0]
        picture = Image.fromarray(levels)
        file = io.BytesIO()
        # An overview may be lossy, and WebP is a tenth of a PNG's bytes.
        picture.save(file, name.rpartition(".")[2], quality=90, method=0, compress_level=1)
        self._folder.write(name, [file.getvalue()])


def _shown_slices(source: Source) -> slice:
    """Return the middle slice, or the three colours of the middle picture."""
    layout = source.layout
    slices = layout.tensor_shape[2]
    is_rgb = source.metadata.colour.model == "rgb" and layout.slice_axes[-1:] == layout.colour_axis
    looks_like_rgb = slices in (3, 4) and layout.axes[-1] not in "YX"
    samples = 1
    if (is_rgb or looks_like_rgb) and layout.slice_shape:
        samples = layout.slice_shape[-1]
    first = slices // 2 // samples * samples
    count = 3 if samples >= 3 else 1
    return slice(first, first + count)


def _displayed_range(source: Source, small: NDArray[Any], crop: NDArray[Any]) -> tuple[float, float]:
    """Return the value that is shown as black, and the span from there to white."""
    if source.layout.dtype == np.uint8 and not source.metadata.values.bits:
        return 0.0, 255.0
    seen = np.concatenate([array[np.isfinite(array)] for array in (small, crop)])
    if not seen.size:
        return 0.0, 1.0
    low, high = np.percentile(seen, (0.1, 99.9))
    return low, float(high - low) or 1.0


def _shades(raster: Raster, window: Window) -> NDArray[np.float64]:
    """Return a window as real numbers, with NaN for holes."""
    pixels = raster.read(window)
    return shades_of(pixels, holes_in(raster, window, pixels)).astype(float)


def _read_band(raster: Raster, bands: int, band: int) -> Arrays:
    whole = Window.whole(raster.layout.tensor_shape)
    rows = share(whole.rows.stop, bands, band)
    return {str(band): _shades(raster, whole._replace(rows=slice(rows.start, rows.stop)))}


def _busiest(small: NDArray[Any], size: int, rows: int, columns: int) -> tuple[int, int]:
    """Return the corner of the crop with the most contrast, of a few that are spread over the picture."""
    side = max(2, CROP_SIDE // size)

    def contrast(corner: tuple[int, int]) -> float:
        patch = small[corner[0] // size :, corner[1] // size :][:side, :side]
        return sum(float(np.nansum(np.abs(np.diff(patch, axis=axis)))) for axis in (0, 1))

    def starts(extent: int) -> list[int]:
        return [int(start) for start in np.linspace(0, max(0, extent - CROP_SIDE), 9)]

    return max(itertools.product(starts(rows), starts(columns)), key=contrast)
