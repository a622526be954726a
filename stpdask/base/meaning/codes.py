"""What a source declares to be codes and not quantities. Codes are neither approximated nor averaged."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.metadata import Metadata

Limits = tuple[int | float | None, int | float | None]
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")


def valid_limits(metadata: Metadata, dtype: np.dtype[Any]) -> Limits | None:
    """Return the valid range in stored numbers. A sample beyond it is a code, such as one for cloud.

    CF wants the range in stored numbers. Files that give floats for packed integers mean the unpacked values.

    >>> packed = Metadata().with_values(valid_range=(150.0, 350.0), scale=0.5, offset=250.0)
    >>> valid_limits(packed, np.dtype("int16"))
    (-200, 200)
    """
    if metadata.values.valid_range is None or dtype.kind not in "uif":
        return None
    low, high = metadata.values.valid_range
    scale = metadata.values.scale or 1
    offset = metadata.values.offset or 0
    is_packed = dtype.kind != "f" and (scale != 1 or offset != 0)
    is_in_floats = isinstance(low, float) or isinstance(high, float)
    if not (is_packed and is_in_floats):
        return low, high
    low = _stored_number(low, scale, offset)
    high = _stored_number(high, scale, offset)
    if scale > 0:
        return low, high
    return high, low


def _stored_number(value: float | None, scale: float, offset: float) -> int | None:
    if value is None:
        return None
    # An infinity cannot be rounded, and 1e20 is beyond every integer dtype.
    return round(np.clip((value - offset) / scale, -1e20, 1e20))


def are_all_codes(metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    """Return whether every sample is a code: a palette's entry, a label, or one of CF's flags."""
    if dtype.kind == "c":
        return False
    if metadata.values.labels:
        return True
    if any(f"tag:{name}" in band.tags for band in metadata.bands.each for name in _FLAGS):
        return True
    attributes = metadata.values.attributes
    if not any(name in attributes for name in _FLAGS):
        return False
    return "flag_masks" in attributes or not _flags_lie_outside(metadata, dtype)


def shares_colours(table: NDArray[np.uint8]) -> bool:
    """Return whether two of a palette's entries x samples look the same, beside those that only pad it.

    >>> [shares_colours(np.outer(grays, [1, 1, 1])) for grays in ([9, 0, 5, 0, 7, 7, 7], [9, 5, 9])]
    [False, True]
    """
    differs_from_last = np.flatnonzero((table != table[-1]).any(axis=1))
    last_run_start = differs_from_last.max(initial=-1) + 1
    # A long run at the end is padding after its first entry, and so is black anywhere.
    entries = table
    if len(table) - last_run_start > 2:
        entries = table[: last_run_start + 1]
    coloured = entries[entries[:, :3].any(axis=1)]
    return len(np.unique(coloured, axis=0)) < len(coloured)


def has_codes(metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    """Return whether any sample may be a code."""
    return are_all_codes(metadata, dtype) or valid_limits(metadata, dtype) is not None


def _flags_lie_outside(metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    """Return whether all flags lie beyond the valid range, as a measured variable's codes do."""
    low, high = valid_limits(metadata, dtype) or (None, None)
    listed = str(metadata.values.attributes.get("flag_values"))
    flags = [float(number) for number in re.findall(r"-?\d+\.?\d*", listed)]
    inside = [flag for flag in flags if (low is None or flag >= low) and (high is None or flag <= high)]
    return bool(flags) and not inside
