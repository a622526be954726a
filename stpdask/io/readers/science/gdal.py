"""ENVI, JPEG 2000 and VRT, through rasterio.

ENVI may be BSQ, BIL or BIP, and is read as CYX by the name of either of its two files. The overviews of a
JPEG 2000 or a VRT are its levels.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, unwarned
from stpdask.io.readers.derived.views import Permuted
from stpdask.io.readers.files import File
from stpdask.io.readers.formats import samples_beside, unpacked
from stpdask.io.readers.links import Links
from stpdask.io.readers.science.gdal_meaning import with_meaning
from stpdask.io.readers.science.vrt import Part, Vrt, check_part
from stpdask.io.readers.stored import Box, Once, Stored, choice_note, choose, sides_of, single_image
from stpdask.io.readers.unpacked import plain_samples

CACHE_BYTES = 64 << 20
"""GDAL would otherwise keep blocks up to a twentieth of the machine's memory, in every worker."""
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}


@contextmanager
def _opened(name: str, driver: str | None = None, level: int = 0) -> Iterator[Any]:
    """Open a dataset with GDAL. `name` is a path, or whatever else GDAL opens."""
    import rasterio

    options = {"overview_level": level - 1} if level else {}
    try:
        with (
            unwarned("rasterio"),
            rasterio.Env(
                GDAL_CACHEMAX=CACHE_BYTES,
                GDAL_NUM_THREADS="1",
                GDAL_ONE_BIG_READ="NO",  # else GDAL would fill what a raw file lacks with zeros
                GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE="ALL",  # a VRT's links are checked before it is opened
            ),
            rasterio.open(name, driver=driver, sharing=False, **options) as dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioError as error:
        raise ValueError(cause_of(error.__cause__ or error)) from None


def _path(file: File, kind: str) -> str:
    import_extra("rasterio", "geo", f"reading {file.name}")
    return file.on_disk(kind)


class Bands(Adapter):
    """A GDAL dataset at one of its levels, as bands x rows x columns."""

    def __init__(self, file: File, kind: str, dataset: Any, level: int, vrt: Vrt | None) -> None:
        self._name = vrt.name if vrt else file.location
        self._driver = dataset.driver
        self._level = level
        self._types = dataset.dtypes
        dtype = np.result_type(*(name.replace("complex_int16", "complex64") for name in dataset.dtypes))
        super().__init__(file, kind, (dataset.count, dataset.height, dataset.width), dtype, level)
        bands_in_chunk = 1 if self._driver == "VRT" else dataset.count
        self.chunks = (bands_in_chunk, *dataset.block_shapes[0])
        self.locations = _local_files(file, dataset, vrt)
        self._links: Links | None = None
        self._unchecked: tuple[Part, ...] = ()
        if vrt:
            self._links = vrt.links
            self._unchecked = tuple(vrt.remote)
        self.remote_parts = tuple(dict.fromkeys(part.name for part in self._unchecked))
        self._checked: Once[bool] = Once()

    def _check_remote_parts(self) -> bool:
        for part in self._unchecked:
            assert self._links
            check_part(self._links, _opened, part, part.name)
        return True

    def work_memory(self, shape: tuple[int, ...]) -> int:
        # OpenJPEG works in 32 bits, and a VRT converts through a buffer.
        return (
            min(CACHE_BYTES, 4 * self.bytes_of(self.shape))
            + 12 * math.prod(self.chunks)
            + 2 * self.bytes_of(shape)
        )

    def read(self, box: Box) -> NDArray[Any]:
        self._checked.get(self._check_remote_parts)
        bands, window = _request(box)
        with _opened(self._name, self._driver, self._level) as dataset:
            if len(set(self._types)) == 1:
                return np.asarray(dataset.read(bands, window=window))
            return np.stack([dataset.read(band, window=window) for band in bands], dtype=self.dtype)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        bands, window = _request(box)
        with _opened(self._name, self._driver, self._level) as dataset:
            if self.metadata.holes.shared_mask:
                bands = bands[:1]
            return np.asarray(dataset.read_masks(bands, window=window) == 0)


def _local_files(file: File, dataset: Any, vrt: Vrt | None) -> tuple[str, ...]:
    """Return the files on disk that hold a dataset, the named one first."""
    files = [file.location]
    if vrt:
        files += vrt.files
    # To list the files of a VRT, GDAL would ask each server whether it has its part.
    if not (vrt and vrt.remote):
        files += filter(os.path.isfile, dataset.files)
    return tuple(dict.fromkeys(files))


def _request(box: Box) -> tuple[list[int], tuple[tuple[int, int], ...]]:
    """Return a box as rasterio takes it: the bands, counted from 1, and a window."""
    bands, *area = box
    return list(range(bands.start + 1, bands.stop + 1)), tuple((part.start, part.stop) for part in area)


def open_jpeg2000(file: File, settings: ReadSettings) -> Stored:
    _path(file, "JPEG 2000")
    return _open(file, "JPEG 2000", "JP2OpenJPEG", settings)


def open_vrt(file: File, settings: ReadSettings) -> Stored:
    _path(file, "VRT")
    return _open(file, "VRT", "VRT", settings, Vrt(Links(file, settings), _opened))


def _open(file: File, kind: str, driver: str, settings: ReadSettings, vrt: Vrt | None = None) -> Stored:
    choose(file.name, "series", settings.series, 1)
    name = vrt.name if vrt else file.location
    is_local = not (vrt and vrt.remote)
    with _opened(name, driver) as dataset:
        factors = [1]
        if is_local or settings.level:
            factors += dataset.overviews(1)
        sizes = [sides_of(tuple(-(-side // by) for side in dataset.shape)) for by in factors]
    level = choose(file.name, "level", settings.level, len(sizes))
    with _opened(name, driver, level) as dataset:
        stored = Bands(file, kind, dataset, level, vrt)
        stored.notes = choice_note("level", level, sizes)
        if is_local:  # a cut file lacks its last block
            stored.read(tuple(slice(side - 1, side) for side in stored.shape))
        return with_meaning(stored, dataset)


def open_envi(file: File, settings: ReadSettings) -> Stored:
    """Open an ENVI file, of which GDAL reads only the header.

    GDAL would read a cut file as zeros, and a pixel's bands slowly.
    """
    if file.read(0, 4) == b"ENVI":
        file = unpacked(samples_beside(file))
    with _opened(_path(file, "ENVI"), "ENVI") as dataset:
        header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
        if re.search("[1-9]", header.get("major_frame_offsets", "") + header.get("minor_frame_offsets", "")):
            raise InputError(f"{file.name} has bytes between its frames; rewrite it with gdal_translate")
        order = _INTERLEAVES[header.get("interleave", "bsq").lower()[:3]]
        sides = {"C": dataset.count, "Y": dataset.height, "X": dataset.width}
        dtype = np.dtype(dataset.dtypes[0]).newbyteorder("<")
        if header.get("byte_order") == "1":
            dtype = dtype.newbyteorder(">")
        offset = int(header.get("header_offset", 0))
        stored = plain_samples(file, offset, [sides[axis] for axis in order], dtype, order)
        stored = Permuted(stored, tuple(map(order.index, "CYX")))
        stored.format = f"ENVI ({header.get('interleave', 'bsq')})"
        stored.locations = tuple(dataset.files)
        if "byte_order" not in header and dtype.itemsize > 1:
            stored.notes += ("its header gives no byte order, so it is read as little-endian",)
        return single_image(with_meaning(stored, dataset, masks=False), settings)
