"""Origin, channels and calibration, as ImageJ's description of a TIFF states them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import unit_name
from stpdask.io.readers.tiff.series import Choice
from stpdask.io.readers.tiff.spacing import Spacing, finite_number
from stpdask.kernels.samples.pixels import limits

_STRAIGHT_LINE = 0
"""The number of ImageJ's linear calibration function."""


def with_imagej(
    metadata: Metadata, imagej: dict[str, Any], choice: Choice
) -> tuple[Metadata, tuple[str, ...]]:
    """Return the metadata with what ImageJ's description adds, and notes on what is not understood."""
    channels = int(imagej.get("channels", 1))
    bands = Bands.of_listed(
        _channel_names(imagej, channels),
        _channel_colours(imagej, channels),
        _display_windows(imagej, channels, np.dtype(choice.base.dtype)),
    )
    steps = _with_origins(metadata.place.steps, imagej)
    metadata = replace(metadata, bands=bands).with_place(steps=steps)

    notes = []
    value_unit = str(imagej.get("vunit", ""))
    units = None if value_unit in ("", "Gray Value") else value_unit
    if imagej.get("cf") == _STRAIGHT_LINE:
        scale = finite_number(imagej.get("c1"))
        offset = finite_number(imagej.get("c0"))
        metadata = metadata.with_values(scale=scale, offset=offset, units=units)
    elif "cf" in imagej:
        notes.append("its ImageJ calibration is not a straight line, and is kept only as a description")
    elif value_unit != "Gray Value":
        metadata = metadata.with_values(units=units)

    word = imagej.get("unit", "pixel")
    if word not in ("pixel", "pixels", "") and not unit_name(word):
        notes.append(f"its pixel size is kept without its unit, {word}, which is not one of length")
    return metadata, tuple(notes)


def _with_origins(steps: Mapping[str, Step], imagej: dict[str, Any]) -> Spacing:
    """Give each step the position of its first pixel. ImageJ states the pixel at which position 0 lies."""
    placed = dict(steps)
    for axis, step in steps.items():
        if axis in "ZYX" and (origin := finite_number(imagej.get(f"{axis.lower()}origin"))):
            placed[axis] = step._replace(first=-origin * step.size)
    return placed


def _channel_names(imagej: dict[str, Any], channels: int) -> list[str]:
    """Return the planes' labels if they repeat with the channels, which change fastest."""
    stated = imagej.get("Labels", ())
    labels = [stated] if isinstance(stated, str) else list(stated)
    if channels <= 1 or len(labels) < channels:
        return []
    names = labels[:channels]
    if labels != names * (len(labels) // channels):
        return []
    return names


def _channel_colours(imagej: dict[str, Any], channels: int) -> list[str]:
    """Return the last entry of each channel's look-up table as RRGGBB, if every channel has a table."""
    stated = imagej.get("LUTs", [])
    if not isinstance(stated, list):
        stated = [stated]
    tables = [table for table in stated if np.shape(table) == (3, 256)]
    if len(tables) != channels:
        return []
    return [table[:, -1].tobytes().hex().upper() for table in tables]


def _display_windows(imagej: dict[str, Any], channels: int, dtype: np.dtype[Any]) -> list[tuple[float, ...]]:
    """Return each channel's displayed range, followed by the range that its samples can have."""
    only_range = [finite_number(imagej.get("min")), finite_number(imagej.get("max"))]
    ranges = np.ravel(imagej.get("Ranges", only_range))
    if len(ranges) != 2 * channels or ranges.dtype.kind not in "uif" or not np.isfinite(ranges).all():
        return []
    displayed = ranges.reshape(-1, 2).tolist()
    if dtype.kind == "f":
        return [(start, end, start, end) for start, end in displayed]
    return [(start, end, *limits(dtype)) for start, end in displayed]
