"""Reading a slide against OpenSlide's own time for the same tiles, and the memory of commands on it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openslide
import tifffile
from imagecodecs import jpeg8_encode

from benchmarks.data import load
from benchmarks.page import check, table
from benchmarks.timing import command, race
from stpdask.base.raster.grid import Grid
from stpdask.base.settings import ReadSettings
from stpdask.io.opening import open_source

SIDE, TILE, TIMED_SIDE, WINDOW = 20480, 512, 10240, 2048
BUDGET = 1500e6
_SPACING = '<Attribute Name="DICOM_PIXEL_SPACING">"0.00025" "0.00025"</Attribute>'
PHILIPS = {
    "software": "Philips DP v1.0",
    "description": (
        '<?xml version="1.0"?><DataObject ObjectType="DPUfsImport"><Attribute Name="PIM_DP_SCANNED_IMAGES">'
        '<Array><DataObject ObjectType="DPScannedImage"><Attribute Name="PIM_DP_IMAGE_TYPE">WSI</Attribute>'
        f'{_SPACING}<Attribute Name="PIIM_PIXEL_DATA_REPRESENTATION_SEQUENCE"><Array>'
        f'<DataObject ObjectType="PixelDataRepresentation">{_SPACING}</DataObject>'
        "</Array></Attribute></DataObject></Array></Attribute></DataObject>"
    ),
}
APERIO = {"description": "Aperio Image Library v12\r\nJPEG/RGB Q=80|AppMag = 40|MPP = 0.25"}


def write(path: Path, vendor: dict[str, str], with_gaps: bool) -> None:
    """Tiles of the Blue Marble. With gaps, the last quarter of every timed row is unscanned."""
    picture = load("marble")
    crops = (picture[TILE * y :, TILE * x :][:TILE, :TILE] for y, x in np.ndindex(4, 8))
    coded = [jpeg8_encode(np.ascontiguousarray(crop), 80, subsampling="420") for crop in crops]

    def tiles() -> Iterator[Any]:
        for row, column in np.ndindex(SIDE // TILE, SIDE // TILE):
            is_gap = with_gaps and column * TILE % TIMED_SIDE >= 0.75 * TIMED_SIDE
            yield b"" if is_gap else coded[(7 * row + column) % len(coded)]

    layout = {"shape": (SIDE, SIDE, 3), "dtype": "uint8", "tile": (TILE, TILE), "photometric": "ycbcr"}
    tifffile.imwrite(path, tiles(), compression="jpeg", bigtiff=True, metadata=None, **layout, **vendor)


def by_openslide(path: Path) -> None:
    with openslide.OpenSlide(path) as slide:
        for row, column in np.ndindex(TIMED_SIDE // TILE, TIMED_SIDE // TILE):
            slide.read_region((column * TILE, row * TILE), 0, (TILE, TILE))


def by_stpdask(path: Path) -> None:
    source = open_source(path, ReadSettings())
    for window in Grid.over((TIMED_SIDE, TIMED_SIDE, 3), (WINDOW, WINDOW, 3)):
        source.read(window)
        source.mask(window)


def run(folder: Path) -> str:
    rows, options = [], ("--memory", f"{BUDGET:.0f}", "--workers", 2, "--overwrite")
    for name, vendor in (("Philips, through OpenSlide", PHILIPS), ("Aperio, as TIFF", APERIO)):
        write(path := folder / "slide.tiff", vendor, with_gaps=vendor is PHILIPS)
        reads = race({"OpenSlide": partial(by_openslide, path), "stpdask": partial(by_stpdask, path)}, 9)
        store = folder / "slide.stp.zarr"
        commands = {
            "compress": partial(command, "compress", path, store, "--psnr", 38, *options),
            "decompose": partial(command, "decompose", path, store, "--block", 8, "--rank", 50, *options),
        }
        runs, ratio = race(commands, rounds=1), reads.ratio("stpdask", "OpenSlide")
        check(f"{name}: reading over OpenSlide's", ratio, 1.3, at_most=True)
        check(f"{name}: peak memory over the budget", max(map(runs.peak, commands)) / BUDGET, 1, at_most=True)
        cells = [f"{runs.time(one):.0f} s, {runs.peak(one) / 1e6:.0f} MB" for one in commands]
        rows.append([name, f"{reads.time('OpenSlide'):.2f} s", f"{ratio:.2f}", *cells])
    return table(["Slide", "OpenSlide reads", "Our time over that", "`compress`", "`decompose`"], rows)
