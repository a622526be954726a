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
    is_packed = dtype.kind != "f" and (
        metadata.values.scale not in (None, 0, 1) or bool(metadata.values.offset)
    )
    if not is_packed or not (isinstance(low, float) or isinstance(high, float)):
        return low, high
    scale, offset = metadata.values.scale or 1, metadata.values.offset or 0
    low, high = (
        None if end is None else round(np.clip((end - offset) / scale, -1e20, 1e20)) for end in (low, high)
    )
    return (low, high) if scale > 0 else (high, low)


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
    used = differs_from_last[-1] + 1 if len(differs_from_last) else 0
    # A long run at the end is padding, and so is black anywhere.
    entries = table[: used + 1] if len(table) - used > 2 else table
    coloured = entries[entries[:, :3].any(axis=1)]
    return len(np.unique(coloured, axis=0)) < len(coloured)


def has_codes(metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    """Return whether any sample may be a code."""
    return are_all_codes(metadata, dtype) or valid_limits(metadata, dtype) is not None


def _flags_lie_outside(metadata: Metadata, dtype: np.dtype[Any]) -> bool:
    """A measured variable may list, as its flags, the codes beyond its valid range."""
    low, high = valid_limits(metadata, dtype) or (None, None)
    flags = [
        float(text) for text in re.findall(r"-?\d+\.?\d*", str(metadata.values.attributes.get("flag_values")))
    ]
    inside = [flag for flag in flags if (low is None or flag >= low) and (high is None or flag <= high)]
    return bool(flags) and not inside
