"""The filters that come before a codec in its Zarr array."""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayArrayCodec, BaseCodec

BIT_ROUND = "numcodecs.bitround"
"""This filter hands the next codec the floats' bits as integers."""
_ONLY_MOVE_SAMPLES = ("transpose", "reshape")


def filters_before(codec: Any, dtype: np.dtype[Any]) -> tuple[str, ...]:
    """Name the filters before `codec` that change numbers. Call it as Zarr builds an array, from a hook.

    No hook is told of the array's other codecs, and a chunk does not show that it was scaled or rounded.
    So the list of codecs is sought among the variables of Zarr's own calls. The outermost list counts,
    since a filter may also stand before a shard.
    """
    found: list[Any] = []
    for codecs in _lists_of_codecs():
        if (before := _before(codec, codecs)) is not None and len(before) > len(found):
            found = before
    filters = [one.to_dict() for one in found if isinstance(one, ArrayArrayCodec)]
    return tuple(str(one["name"]) for one in filters if _changes_numbers(one, dtype))


def is_building_metadata() -> bool:
    """Tell whether Zarr has all of an array's codecs at hand. Its pipelines call hooks with only some."""
    return any(_calls_of("zarr.core.metadata"))


def _changes_numbers(described: Any, dtype: np.dtype[Any]) -> bool:
    if described["name"] == BIT_ROUND and dtype.kind == "f":
        return bool(described["configuration"]["keepbits"] < np.finfo(dtype).nmant)
    return described["name"] not in _ONLY_MOVE_SAMPLES


def _lists_of_codecs() -> Iterator[Any]:
    """Give each codec, or list of codecs, that is a local variable of Zarr's calls above this one."""
    for frame in _calls_of("zarr."):
        for value in list(frame.f_locals.values()):
            if isinstance(value, BaseCodec):
                yield [value]
            elif isinstance(value, tuple | list) and value and isinstance(value[0], BaseCodec):
                yield value


def _calls_of(package: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame
        frame = frame.f_back


def _before(codec: Any, codecs: Any) -> list[Any] | None:
    """Return all that a chunk passes on its way to `codec`, or None if it does not get there."""
    for index, one in enumerate(codecs):
        if one is codec:
            return list(codecs[:index])
        if (inner := _before(codec, getattr(one, "codecs", ()))) is not None:
            return [*codecs[:index], *inner]
    return None
