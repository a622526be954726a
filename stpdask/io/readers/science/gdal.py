"""ENVI, JPEG 2000 and VRT, through rasterio."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.base.meaning.bands import bands_from_items
from stpdask.base.meaning.metadata import GLOBALS, Colour, Metadata
from stpdask.base.meaning.place import Affine
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, unwarned, with_coordinate, with_scales
from stpdask.io.readers.derived.views import Permuted
from stpdask.io.readers.files import File
from stpdask.io.readers.formats import samples_beside, unpacked
from stpdask.io.readers.links import Links
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.science.vrt import Vrt, check_part
from stpdask.io.readers.stored import Box, Once, Stored, Wrapper, choice_note, choose, sides_of, single_image
from stpdask.io.readers.unpacked import plain_samples
from stpdask.io.source import LeftOut

CACHE_BYTES = 64 << 20
"""GDAL would otherwise keep blocks up to a twentieth of the machine's memory, in every worker."""
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}


@contextmanager
def _opened(name: str, driver: str | None = None, level: int = 0) -> Iterator[Any]:
    """`name` is a path, or whatever else GDAL opens."""
    import rasterio

    options = {"overview_level": level - 1} if level else {}
    try:
        with (
            unwarned("rasterio"),
            # In one big read, GDAL would fill what a raw file lacks with zeros.
            rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_NUM_THREADS="1", GDAL_ONE_BIG_READ="NO"),
            rasterio.open(name, driver=driver, sharing=False, **options) as dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioError as error:
        raise ValueError(cause_of(error.__cause__ or error)) from None


def _path(file: File, kind: str) -> str:
    import_extra("rasterio", "geo", f"reading {file.name}")
    return file.on_disk(kind)


class Bands(Adapter):
    def __init__(self, file: File, kind: str, dataset: Any, level: int, vrt: Vrt | None) -> None:
        self._name = vrt.name if vrt else file.location
        self._driver, self._level, self._types = dataset.driver, level, dataset.dtypes
        dtype = np.result_type(*(name.replace("complex_int16", "complex64") for name in dataset.dtypes))
        super().__init__(file, kind, (dataset.count, dataset.height, dataset.width), dtype, level)
        self.chunks = (dataset.count if self._driver != "VRT" else 1, *dataset.block_shapes[0])
        files = vrt.files if vrt else ()
        # Of a VRT, GDAL would ask each server whether it has its part.
        beside = () if vrt and vrt.remote else (one for one in dataset.files if os.path.isfile(one))  # noqa: PTH113
        self.locations = tuple(dict.fromkeys([file.location, *files, *beside]))
        self._links, self._unchecked = vrt and vrt.links, tuple(vrt.remote) if vrt else ()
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
            return np.asarray(
                dataset.read_masks(bands[:1] if self.metadata.holes.shared_mask else bands, window=window)
                == 0
            )


def _request(box: Box) -> tuple[list[int], tuple[tuple[int, int], ...]]:
    bands, *area = box
    return list(range(bands.start + 1, bands.stop + 1)), tuple((part.start, part.stop) for part in area)


class _OneBand(Wrapper):
    def __init__(self, inner: Stored) -> None:
        super().__init__(inner)
        self.shape, self.chunks, self.axes = inner.shape[1:], inner.chunks[1:], "YX"
        self.stream = inner.stream and inner.stream[1:]
        self.metadata = inner.metadata.renamed({"Y": "Y", "X": "X"})

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read((slice(0, 1), *box))[0]

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        hidden = self.inner.mask((slice(0, 1), *box))
        return None if hidden is None else hidden[0]

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory((1, *shape))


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
        factors = dataset.overviews(1) if is_local or settings.level else ()
        sizes = [sides_of(tuple(-(-side // by) for side in dataset.shape)) for by in (1, *factors)]
    level = choose(file.name, "level", settings.level, len(sizes))
    with _opened(name, driver, level) as dataset:
        stored = Bands(file, kind, dataset, level, vrt)
        stored.notes = choice_note("level", level, sizes)
        if is_local:  # a cut file lacks its last block
            stored.read(tuple(slice(side - 1, side) for side in stored.shape))
        return _with_meaning(stored, dataset)


def open_envi(file: File, settings: ReadSettings) -> Stored:
    """GDAL reads the header. It would read a cut file as zeros, and a pixel's bands slowly."""
    if file.read(0, 4) == b"ENVI":
        file = unpacked(samples_beside(file))
    with _opened(_path(file, "ENVI"), "ENVI") as dataset:
        header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
        if re.search("[1-9]", header.get("major_frame_offsets", "") + header.get("minor_frame_offsets", "")):
            raise InputError(f"{file.name} has bytes between its frames; rewrite it with gdal_translate")
        order = _INTERLEAVES[header.get("interleave", "bsq").lower()[:3]]
        sides = {"C": dataset.count, "Y": dataset.height, "X": dataset.width}
        dtype = np.dtype(dataset.dtypes[0]).newbyteorder(">" if header.get("byte_order") == "1" else "<")
        offset = int(header.get("header_offset", 0))
        stored = plain_samples(file, offset, [sides[axis] for axis in order], dtype, order)
        stored = Permuted(stored, tuple(map(order.index, "CYX")))
        stored.format, stored.locations = f"ENVI ({header.get('interleave', 'bsq')})", tuple(dataset.files)
        if "byte_order" not in header and dtype.itemsize > 1:
            stored.notes += ("its header gives no byte order, so it is read as little-endian",)
        return single_image(_with_meaning(stored, dataset, masks=False), settings)


def _with_meaning(stored: Stored, dataset: Any, masks: bool = True) -> Stored:
    """From bands x rows x columns to the axes that a viewer would give it."""
    roles = [role.name for role in dataset.colorinterp]
    colour = {"red green blue": "rgb", "red green blue alpha": "rgb", "gray alpha": "gray"}.get(
        " ".join(roles)
    )
    stored.axes = "SYX" if colour else "CYX"
    metadata = Metadata(colour=Colour(colour, "straight" if colour and roles[-1] == "alpha" else None))
    one_fill = len(set(map(repr, dataset.nodatavals))) == 1
    flags = {flag.name for flag in dataset.mask_flag_enums[0]}
    shared = "per_dataset" in flags and not flags & {"alpha", "nodata"}
    metadata = metadata.with_holes(nodata=dataset.nodata if one_fill else None)
    if shared or not one_fill:
        metadata = metadata.with_holes(masked=masks, shared_mask=masks and shared)
        stored.notes += (LeftOut("its mask file is not read"),) * (not masks)
    if not dataset.transform.is_identity:
        crs = dataset.crs.to_wkt() if dataset.crs else None
        metadata = metadata.with_place(affine=Affine.on_map(dataset.transform[:6]), crs=crs)
    stored.metadata = _per_band(metadata, dataset, stored.axes[0])
    parts: dict[str, Any] = {
        GLOBALS: {key: value for key, value in dataset.tags().items() if not key.startswith("Band_")}
    }
    parts |= {name: dataset.tags(ns=name) for name in ("ENVI", "RPC", "GEOLOCATION")}
    parts["ground control points"] = [point.asdict() for point in dataset.gcps[0]]
    if not metadata.place.affine and (parts["ground control points"] or parts["RPC"] or parts["GEOLOCATION"]):
        stored.notes += ("its control points or RPCs are kept only in the description, and place no output",)
    if "palette" in roles:
        stored.metadata = stored.metadata.with_values(labels=True)
        with suppress(ValueError):
            parts["colour table"] = table = dataset.colormap(roles.index("palette") + 1)
            palette = b"".join(bytes(table[code][:3]) for code in range(len(table)))
            stored.metadata = stored.metadata.with_colour(palette=palette if dataset.count == 1 else b"")
        stored.notes += ("its classes are read as numbers, and their colours are kept",)
    describe(stored, parts)
    if colour:
        stored = Permuted(stored, (1, 2, 0))
        stored.axes = "YXS"
    return _OneBand(stored) if dataset.count == 1 else stored


def _per_band(metadata: Metadata, dataset: Any, axis: str) -> Metadata:
    """What differs from band to band is said once: as a coordinate, as channel names, or band by band."""
    tags, names = [dataset.tags(band) for band in dataset.indexes], dataset.descriptions
    said = ["STATISTICS_"]
    if dataset.count > 1:
        with suppress(KeyError, ValueError):
            values, unit = [float(own["wavelength"]) for own in tags], tags[0].get("wavelength_units")
            metadata = with_coordinate(metadata, "wavelength", axis, values, units=unit)
            said.append("wavelength")
            # GDAL names an ENVI band that has no name by its wavelength.
            if all(
                (name or "").partition(" ")[0] == own["wavelength"]
                for name, own in zip(names, tags, strict=True)
            ):
                names = (None,) * dataset.count
    if all(names):
        metadata, names = metadata.with_bands(names=names), (None,) * dataset.count
    bands = []
    for own, scale, offset, unit, name in zip(
        tags, dataset.scales, dataset.offsets, dataset.units, names, strict=True
    ):
        band = {"scale": repr(scale), "offset": repr(offset)} if (scale, offset) != (1, 0) else {}
        band |= {key: value for key, value in (("unittype", unit), ("description", name)) if value}
        bands.append(
            band | {f"tag:{key}": value for key, value in own.items() if not key.startswith(tuple(said))}
        )
    metadata = metadata.with_bands(each=bands_from_items(bands))
    if len(set(zip(dataset.scales, dataset.offsets, dataset.units, strict=True))) == 1:
        metadata = with_scales(metadata, [(dataset.scales[0], dataset.offsets[0])])
        metadata = metadata.with_values(units=dataset.units[0] or None)
    return metadata
