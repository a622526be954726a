"""What GDAL says of a dataset's colours, holes, place and bands."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.bands import bands_from_items
from stpdask.base.meaning.metadata import GLOBALS, Colour, Metadata
from stpdask.base.meaning.place import Affine
from stpdask.io.readers.adapter import with_coordinate, with_scales
from stpdask.io.readers.derived.views import Permuted
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Box, Stored, Wrapper
from stpdask.io.source import LeftOut

_COLOUR_MODELS = {"red green blue": "rgb", "red green blue alpha": "rgb", "gray alpha": "gray"}
"""The colour model that GDAL's roles of the bands amount to."""


class _OneBand(Wrapper):
    """A dataset of one band, as rows x columns."""

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner)
        self.shape = inner.shape[1:]
        self.chunks = inner.chunks[1:]
        self.axes = "YX"
        self.stream = inner.stream and inner.stream[1:]
        self.metadata = inner.metadata.renamed({"Y": "Y", "X": "X"})

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read((slice(0, 1), *box))[0]

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        hidden = self.inner.mask((slice(0, 1), *box))
        return None if hidden is None else hidden[0]

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory((1, *shape))


def with_meaning(stored: Stored, dataset: Any, masks: bool = True) -> Stored:
    """Return bands x rows x columns with their metadata, and with the axes that a viewer would give them.

    `masks` tells whether `stored` can read GDAL's masks.
    """
    roles = [role.name for role in dataset.colorinterp]
    colour = _colour(roles)
    stored.axes = "SYX" if colour.model else "CYX"
    stored.metadata = Metadata(colour=colour)
    _add_holes(stored, dataset, masks)
    _add_place(stored, dataset)
    stored.metadata = _per_band(stored.metadata, dataset, stored.axes[0])
    parts = _description(dataset)
    has_other_place = parts["ground control points"] or parts["RPC"] or parts["GEOLOCATION"]
    if has_other_place and not stored.metadata.place.affine:
        stored.notes += ("its control points or RPCs are kept only in the description, and place no output",)
    if "palette" in roles:
        _add_palette(stored, dataset, roles.index("palette") + 1, parts)
    describe(stored, parts)
    if colour.model:
        stored = Permuted(stored, (1, 2, 0))
        stored.axes = "YXS"
    if dataset.count == 1:
        return _OneBand(stored)
    return stored


def _colour(roles: list[str]) -> Colour:
    model = _COLOUR_MODELS.get(" ".join(roles))
    if model and roles[-1] == "alpha":
        return Colour(model, "straight")
    return Colour(model)


def _add_holes(stored: Stored, dataset: Any, masks: bool) -> None:
    """Add the nodata value if all bands share one. Other holes need GDAL's masks."""
    one_fill = len(set(map(repr, dataset.nodatavals))) == 1  # as text, since NaN differs from itself
    flags = {flag.name for flag in dataset.mask_flag_enums[0]}
    shared = "per_dataset" in flags and not flags & {"alpha", "nodata"}
    nodata = dataset.nodata if one_fill else None
    stored.metadata = stored.metadata.with_holes(nodata=nodata)
    if shared or not one_fill:
        stored.metadata = stored.metadata.with_holes(masked=masks, shared_mask=masks and shared)
        if not masks:
            stored.notes += (LeftOut("its mask file is not read"),)


def _add_place(stored: Stored, dataset: Any) -> None:
    if dataset.transform.is_identity:
        return
    crs = dataset.crs.to_wkt() if dataset.crs else None
    stored.metadata = stored.metadata.with_place(affine=Affine.on_map(dataset.transform[:6]), crs=crs)


def _description(dataset: Any) -> dict[str, Any]:
    parts: dict[str, Any] = {
        GLOBALS: {key: value for key, value in dataset.tags().items() if not key.startswith("Band_")}
    }
    parts |= {name: dataset.tags(ns=name) for name in ("ENVI", "RPC", "GEOLOCATION")}
    parts["ground control points"] = [point.asdict() for point in dataset.gcps[0]]
    return parts


def _add_palette(stored: Stored, dataset: Any, band: int, parts: dict[str, Any]) -> None:
    """Mark the numbers as classes, and put the band's colour table into the description's `parts`."""
    stored.metadata = stored.metadata.with_values(labels=True)
    with suppress(ValueError):
        table = dataset.colormap(band)
        parts["colour table"] = table
        palette = b"".join(bytes(table[code][:3]) for code in range(len(table)))
        if dataset.count != 1:
            palette = b""
        stored.metadata = stored.metadata.with_colour(palette=palette)
    stored.notes += ("its classes are read as numbers, and their colours are kept",)


def _per_band(metadata: Metadata, dataset: Any, axis: str) -> Metadata:
    """Return the metadata with what differs from band to band.

    Each fact is said once: as a coordinate, as channel names, or band by band.
    """
    tags = [dataset.tags(band) for band in dataset.indexes]
    names = dataset.descriptions
    unnamed = (None,) * dataset.count
    skipped_tags = ["STATISTICS_"]
    if dataset.count > 1:
        with suppress(KeyError, ValueError):
            wavelengths = [float(own["wavelength"]) for own in tags]
            unit = tags[0].get("wavelength_units")
            metadata = with_coordinate(metadata, "wavelength", axis, wavelengths, units=unit)
            skipped_tags.append("wavelength")
            if _are_named_by_wavelength(names, tags):
                names = unnamed
    if all(names):
        metadata = metadata.with_bands(names=names)
        names = unnamed
    bands = []
    for own, scale, offset, unit, name in zip(
        tags, dataset.scales, dataset.offsets, dataset.units, names, strict=True
    ):
        band = {}
        if (scale, offset) != (1, 0):
            band = {"scale": repr(scale), "offset": repr(offset)}
        if unit:
            band["unittype"] = unit
        if name:
            band["description"] = name
        band |= {f"tag:{key}": value for key, value in own.items() if not key.startswith(tuple(skipped_tags))}
        bands.append(band)
    metadata = metadata.with_bands(each=bands_from_items(bands))
    if len(set(zip(dataset.scales, dataset.offsets, dataset.units, strict=True))) == 1:
        metadata = with_scales(metadata, [(dataset.scales[0], dataset.offsets[0])])
        metadata = metadata.with_values(units=dataset.units[0] or None)
    return metadata


def _are_named_by_wavelength(names: tuple[str | None, ...], tags: list[dict[str, str]]) -> bool:
    """Return whether the names are GDAL's own: it names an ENVI band that has no name by its wavelength."""
    first_words = [(name or "").partition(" ")[0] for name in names]
    return first_words == [own["wavelength"] for own in tags]
