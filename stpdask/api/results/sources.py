"""Data that are set beside a result: its source, other data like it, or the right side of a product."""

import math
import os
from contextlib import suppress
from copy import copy as shallow_copy
from typing import TYPE_CHECKING, Any, NamedTuple

from stpdask.api.read import Image, as_source
from stpdask.api.results.coordinates import warn_if_coordinates_differ
from stpdask.api.results.dimensions import Order, aligned, is_reordered, warn_if_names_are_unused
from stpdask.api.results.packing import as_values, in_numbers_of, was_unpacked
from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster import Layout, Metadata, Raster, Window
from stpdask.base.settings import CompressSettings, ReadSettings, parse
from stpdask.io.readers.derived.cropped import Cropped
from stpdask.io.readers.meaning.axes import from_names
from stpdask.io.source import Source
from stpdask.kernels.samples.fill_values import is_customary
from stpdask.kernels.samples.holes import OTHER_NODATA
from stpdask.store.model import Model

if TYPE_CHECKING:
    from dask.array import Array

OLD_DEFAULT = (
    f"was made by an earlier release with no target, and is not exact; {Flag('overwrite', True)} makes "
    "it again"
)


class Operand(NamedTuple):
    """Holds data in a model's order of slices, and in the numbers that are to meet the model's."""

    source: Source
    holes: Metadata
    """The metadata by which its holes are found."""
    order: Order
    """How the caller's data were transposed."""

    def transposed_back(self, array: "Array") -> "Array":
        """Return an array with the axes of `source` in the order of the caller's data."""
        back: Array = array.transpose([self.order.index(axis) for axis in range(array.ndim)])
        return back


def source_of(model: Model, source: Any, reading: ReadSettings) -> tuple[Source, Metadata]:
    """Return the source that a store was made from, and the metadata by which its holes are found.

    If a sweep made the store from a crop, the whole file is cropped in the same way.
    """
    opened = as_recorded(source, reading, model)
    if window := _recorded_crop(model, opened):
        opened = Cropped(opened, window)
    operand = _whole_operand(model, source, opened, reading)
    return operand.source, operand.holes


def _recorded_crop(model: Model, source: Source) -> Window | None:
    """Return the part of this source that the store holds, if it was cut from one of that shape."""
    crop = model.manifest.provenance.get("source_crop")
    whole = source.layout.tensor_shape
    match crop:
        case {"start": [int(), int(), int()] as starts, "whole": recorded} if recorded == list(whole):
            sides = model.layout.tensor_shape
            window = Window(*(slice(start, start + side) for start, side in zip(starts, sides, strict=True)))
            if all(part.start >= 0 and part.stop <= end for part, end in zip(window, whole, strict=True)):
                return window
    return None


def open_whole(model: Model, data: Any, reading: ReadSettings) -> Operand:
    """Return data that have a sample for each of the model's."""
    return _whole_operand(model, data, as_recorded(data, reading, model), reading)


def _whole_operand(model: Model, data: Any, opened: Source, reading: ReadSettings) -> Operand:
    opened, order = aligned(opened, model, "YX", reading.axes is None)
    require_match(opened, model)
    return _like_source(model, data, opened, order, "YX", reading)


def _like_source(
    model: Model, data: Any, opened: Source, order: Order, meeting: str, reading: ReadSettings
) -> Operand:
    if reading.axes is None:
        warn_if_names_are_unused(data, opened, order, model)
    warn_if_coordinates_differ(opened, model, meeting)
    opened = in_numbers_of(opened, model, (was_unpacked(data), False))
    return Operand(opened, _holes(opened, model, reading.nodata is not None), order)


def _holes(source: Source, model: Model, own_nodata: bool) -> Metadata:
    """The source's holes and the store's: a bare array has lost its own, and a fill may be undeclared."""
    theirs, ours = source.metadata.holes, model.metadata.holes
    values = [theirs.nodata, *theirs.other_nodata]
    if not own_nodata and source.layout.dtype == model.layout.dtype:
        values += [ours.nodata, *ours.other_nodata, *filter(is_customary, model.kept.values)]
    finite = list(dict.fromkeys(value for value in values if value is not None and math.isfinite(value)))
    return Metadata().with_holes(
        nodata=finite[0] if finite else None,
        other_nodata=tuple(finite[1 : 1 + len(OTHER_NODATA)]),
        masked=theirs.masked or (ours.masked and not own_nodata),
    )


def rounding_error(model: Model, norm: float, samples: float) -> float:
    """Return the norm that rounding to pixels may add: half a unit, or the last digits of the factors."""
    rounding = 1e-5 * norm
    if model.layout.dtype.kind in "bui":
        rounding += 0.5 * math.sqrt(samples)
    elif model.layout.dtype == "float16":
        rounding *= 100
    return rounding


def recorded_settings(model: Model) -> dict[str, Any]:
    return dict(model.manifest.provenance.get("settings", {}))


def compress_settings(model: Model) -> CompressSettings:
    recorded = recorded_settings(model)
    own = {name: value for name, value in recorded.items() if name in CompressSettings.model_fields}
    settings: CompressSettings = parse(own, CompressSettings)[0]
    return settings


def has_old_default(model: Model) -> bool:
    """Return whether an earlier release made this store with no target, and lost something."""
    figures = model.manifest.figures
    if model.manifest.kind != "compress" or "default" in figures or not figures["relative_error"]:
        return False
    return compress_settings(model).is_untargeted


def as_recorded(source: Any, given: ReadSettings, model: Model) -> Source:
    """The source, read with the settings that made the store, except where others are given."""
    if isinstance(source, Image | Source):
        return as_source(source, given)
    own = given.model_dump(exclude_none=True)
    recorded = {
        name: value for name, value in recorded_settings(model).items() if name in ReadSettings.model_fields
    }
    try:
        opened = as_source(source, settings := parse(recorded | own, ReadSettings)[0])
    except InputError:
        if recorded.keys() <= own.keys():
            raise
        # A copy of the source, such as `ingest` makes, has no other series or levels.
        opened = as_source(source, settings := given)
    return _with_axes_of(model, opened, source, settings) if given.axes is None else opened


def _with_axes_of(model: Raster, opened: Source, data: Any, settings: ReadSettings) -> Source:
    """Open data again with the model's axes, if they have its shape and were taken to lie another way."""
    theirs, ours = opened.layout, model.layout
    moved = any(theirs.axes.index(axis) != ours.axes.index(axis) for axis in "YX")
    # The same dimensions by name are right in any order, even where equal sides hide that they were moved.
    named = bool(model.metadata.axes.names) and (opened.metadata.axes.names == model.metadata.axes.names)
    # Earlier releases applied every palette, and stacked files that are now joined in time.
    has_lost_axis = len(theirs.axes) + 1 == len(ours.axes) and (
        opened.metadata.colour.palette or (opened.file_count > 1 and ours.axes == f"I{theirs.axes}")
    )
    if has_lost_axis and not model.metadata.colour.palette:
        with suppress(InputError):
            return as_source(data, settings.model_copy(update={"axes": ours.axes}))
    if theirs.shape == ours.shape and moved and not named:
        # Such as a stack's pixels as a bare array.
        return as_source(data, settings.model_copy(update={"axes": ours.axes}))
    return opened


def open_copy(data: Any, source: Source, reading: ReadSettings) -> Source:
    """Open data that are no store, and are to be compared with a source that was read with `reading`.

    Data of the source's shape have the source's axes, unless they name their own.
    """
    if isinstance(data, str | os.PathLike):
        opened, settings = _open_like_source(data, reading)
        return _with_axes_of(source, opened, data, settings)
    if isinstance(data, Image):
        copy = as_source(data, ReadSettings())
    elif hasattr(data, "dims") or getattr(data, "shape", None) != source.layout.shape:
        copy = as_source(data, ReadSettings(axes=reading.axes))
    else:
        copy = as_source(data, ReadSettings(axes=source.layout.axes))
    copy = shallow_copy(copy)
    copy.name = "the copy"
    return copy


def _open_like_source(path: str | os.PathLike[str], reading: ReadSettings) -> tuple[Source, ReadSettings]:
    """Open a file with the source's read settings, or with fewer where its format has no use for them."""
    # A file with a header must not be taken for raw binary, so that is tried last.
    with_header = reading.model_copy(update={"shape": None, "dtype": None})
    refusals = []
    for settings in dict.fromkeys(
        (with_header, reading.for_another(axes=reading.axes), reading.for_another(), reading)
    ):
        try:
            opened = as_source(path, settings)
        except InputError as error:
            refusals.append(error)
            continue
        if reading.variable is None or settings.variable is not None or len(opened.variables) <= 1:
            return opened, settings
    raise refusals[-1]


def require_match(source: Source, model: Raster) -> None:
    """The same tensor, with the same order along mode 3."""

    def describe(layout: Layout) -> str:
        return f"{' x '.join(map(str, layout.shape))} with axes {layout.axes}"

    if source.layout.tensor_shape != model.layout.tensor_shape or is_reordered(source.layout, model.layout):
        wanted = "two of one shape"
        if isinstance(model, Model):
            wanted = "the source that the store was made from"
        raise InputError(
            f"{source.name} is {describe(source.layout)}, but {model.name} holds "
            f"{describe(model.layout)}; give {wanted}, or set {Flag('axes')}, {Flag('series')} or "
            f"{Flag('level')}"
        )


def open_projected(model: Model, data: Any, reading: ReadSettings) -> Operand:
    """Return data that have the source's rows and slices, read as the source was."""
    settings = reading
    if reading.axes is None and not _is_reshaped(model, data, reading):
        settings = reading.model_copy(update={"axes": _axes_of_bare(data, model.layout)})
    opened, order = aligned(as_recorded(data, settings, model), model, "Y", reading.axes is None)
    _require_fit(model, opened, "Y")
    return _like_source(model, data, opened, order, "Y", reading)


def open_multiplier(model: Model, data: Any) -> Operand:
    """Return the right side of a product. It is another quantity than the source, so it gives its values."""
    opened = as_source(data, ReadSettings(axes=_axes_of_bare(data, model.layout)))
    opened, order = aligned(opened, model, "X", by_name=True)
    _require_fit(model, opened, "X")
    warn_if_names_are_unused(data, opened, order, model)
    warn_if_coordinates_differ(opened, model, "X")
    opened = as_values(opened, model)
    return Operand(opened, opened.metadata, order)


def _require_fit(model: Model, source: Source, axis: str) -> None:
    """Refuse data whose rows do not meet this axis of the model, or whose slices differ."""
    ours, theirs = model.layout, source.layout
    rows, _, slices = theirs.tensor_shape
    wanted = ours.size_of(axis)
    if rows == wanted and slices == ours.tensor_shape[2] and not is_reordered(theirs, ours):
        return
    sides = dict(zip(ours.axes, map(str, ours.shape), strict=True), Y=str(wanted), X="any")
    raise InputError(
        f"{source.name} is {' x '.join(map(str, theirs.shape))} with axes {theirs.axes}, but a product with "
        f"{model.name} needs {' x '.join(sides.values())} with axes {ours.axes}"
    )


def _is_reshaped(model: Model, data: Any, reading: ReadSettings) -> bool:
    """Return whether this is an array whose pixels `reshape` is to make into rows and columns."""
    if reading.reshape:
        return True
    shape = getattr(data, "shape", ())
    pixels = math.prod(model.layout.tensor_shape[:2])
    is_flat = len(shape) == len(model.layout.axes) - 1 and pixels in shape
    return is_flat and bool(recorded_settings(model).get("reshape"))


def _axes_of_bare(data: Any, layout: Layout) -> str | None:
    """Return the source's axes, or a plain tensor's or matrix's, for an array that does not name its rows."""
    dimensions = getattr(data, "ndim", None)
    if from_names(getattr(data, "dims", ())):
        return None
    if dimensions == len(layout.axes):
        return layout.axes
    return {2: "YX", 3: "YXZ"}.get(dimensions or 0)
