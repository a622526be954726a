"""Bringing other data to a model's stored numbers, where either has a scale and an offset."""

from typing import Any

import numpy as np

from stpdask.base.errors import InputError, warn_caller
from stpdask.base.meaning.bands import UNPACKED, Packing
from stpdask.base.raster import Raster
from stpdask.io.readers.derived.matched import rescaled
from stpdask.io.readers.derived.tensor import TensorSource
from stpdask.io.source import Source


def was_unpacked(data: Any) -> bool:
    """Return whether xarray has applied a file's scale and offset to this array."""
    return hasattr(data, "dims") and bool({"scale_factor", "add_offset"} & set(getattr(data, "encoding", ())))


def in_numbers_of(source: Source, model: Raster, unpacked: tuple[bool, bool]) -> Source:
    """Return the source in the model's stored numbers, or as it is, with a warning, if that takes a guess.

    `unpacked` tells of the source and of the model whether it is known to hold values.
    """
    units = source.metadata.values.units, model.metadata.values.units
    if all(units) and units[0] != units[1]:
        warn_caller(
            f"{source.name} is in {units[0]}, and {model.name} in {units[1]}; units are not converted"
        )
    theirs, ours = source.metadata.packings, model.metadata.packings
    if theirs == ours:
        return source
    if UNPACKED in (theirs[0], ours[0]) and len(theirs) == len(ours) == 1:
        plain, packed = (source, model) if theirs == [UNPACKED] else (model, source)
        if not (unpacked[plain is model] or _says_it_holds_values(plain, packed)):
            _warn_of_guess(plain, packed)
            return source
    if len(theirs) == len(ours) == 1 and ours[0][0]:
        return _converted(source, theirs[0], ours[0], model)
    if [UNPACKED] in (theirs, ours):
        if theirs == [UNPACKED]:
            _warn_of_guess(source, model)
        else:
            _warn_of_guess(model, source)
    else:
        warn_caller(
            f"the slices of {source.name} and of {model.name} differ in scale or offset, and their stored "
            "numbers are taken as they are; apply the scales and offsets to both first"
        )
    return source


def as_values(source: Source, model: Raster) -> Source:
    """Return the right side of a product with its own scale and offset applied."""
    theirs = source.metadata.packings
    if theirs == [UNPACKED]:
        return source
    if len(theirs) > 1:
        warn_caller(f"the slices of {source.name} differ in scale or offset, so its stored numbers are used")
        return source
    if model.metadata.packings != [UNPACKED]:
        warn_caller(
            f"{model.name} models numbers before their scale and offset, and is multiplied by the values of "
            f"{source.name} after theirs; decompose the values for a product of values"
        )
    return _converted(source, theirs[0], UNPACKED, model)


def _says_it_holds_values(plain: Raster, packed: Raster) -> bool:
    """Units say so, unless they came along with a copy of the packed integers."""
    return bool(plain.metadata.values.units) and not _same_integers(plain, packed)


def _same_integers(first: Raster, second: Raster) -> bool:
    return first.layout.dtype == second.layout.dtype and first.layout.dtype.kind in "iu"


def _warn_of_guess(plain: Raster, packed: Raster) -> None:
    if _same_integers(plain, packed) and not plain.metadata.values.units:
        return  # the stored numbers, as a bare array
    warn_caller(
        f"{packed.name} holds {packed.layout.dtype.name} numbers before their scale and offset, and the "
        f"{plain.layout.dtype.name} numbers of {plain.name} are taken to be the same kind; if the scale and "
        "offset were applied to those, use the file itself on both sides"
    )


def _converted(source: Source, theirs: Packing, ours: Packing, model: Raster) -> Source:
    if not isinstance(source, TensorSource):
        raise InputError(
            f"{source.name} has another scale or offset than {model.name}, which was made from a crop; "
            "give the file that the store was made from"
        )
    gain, shift = theirs[0] / ours[0], (theirs[1] - ours[1]) / ours[0]
    precision = np.finfo(np.result_type(model.layout.dtype, np.float32)).dtype
    return rescaled(source, gain, shift, np.result_type(source.layout.dtype, precision))
