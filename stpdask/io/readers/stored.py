"""An array in its file's own axis order: all that a format's reader has to provide."""

import math
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from copy import copy
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, RunError, StpdaskError, cause_of
from stpdask.base.files.locations import redact
from stpdask.base.messages import Flag, Message
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.source import LeftOut, Rereading

T = TypeVar("T")
Box = tuple[slice, ...]
"""A slice with a start and a stop for every axis."""
_LISTED_CHOICES = 6
"""The most other images that a note names."""


class Stored(ABC):
    """An array as its file stores it. It pickles small, and may be read from several threads.

    Fields that `Source` has mean the same here.
    """

    name: str
    format: str = ""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    axes: str | None = None
    """None where the file does not say."""
    guess: str = ""
    """What was assumed, where `axes` is not certain."""
    metadata: Metadata = Metadata()
    notes: tuple[str, ...] = ()
    locations: tuple[str, ...] = ()
    remote_parts: tuple[str, ...] = ()
    """URLs that its library reads, beside `locations`."""
    stream: tuple[int, ...] | None = None
    backwards: bool = False
    advice: str = ""
    graph: Any = None
    portable: bool = False
    rereading: Rereading = "decodes"
    threaded: bool = False
    provable: bool = True
    file_count: int = 1
    variables: Mapping[str, tuple[tuple[int, ...], str]] = {}

    @abstractmethod
    def read(self, box: Box) -> NDArray[Any]:
        """Return the samples in a box, in `dtype`. They may have any strides, and may be read-only."""

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        """Return True where a sample is hidden, broadcastable to the box. Asked only if `Holes.masked`."""
        return None

    @abstractmethod
    def fingerprint(self) -> str: ...

    def work_memory(self, shape: tuple[int, ...]) -> int:
        """Return the bytes that a read of this shape needs beside its result."""
        return 3 * self.bytes_of(self.chunks)

    def rework(self) -> int:
        return 1

    def snapshot(self) -> "Stored":
        """Return an array that stays the same when the caller changes theirs, where memory allows."""
        return self

    def bytes_of(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape) * self.dtype.itemsize


class Wrapper(Stored):
    """An array that wraps another, and starts out with all of its fields."""

    def __init__(self, inner: Stored) -> None:
        self.inner = inner
        for name in Stored.__annotations__:
            setattr(self, name, getattr(inner, name))

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        """Return the inner array's mask. A wrapper that moves samples must move these too."""
        return self.inner.mask(box)

    def fingerprint(self) -> str:
        return self.inner.fingerprint()

    def rework(self) -> int:
        return self.inner.rework()

    def snapshot(self) -> Stored:
        view = copy(self)
        view.inner = self.inner.snapshot()
        view.provable = self.provable and view.inner.provable
        return view

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory(shape)


class Once(Generic[T]):
    """A value made on first use, by one thread, and made again after pickling."""

    def __init__(self, value: T | None = None) -> None:
        self._value = value
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, ()

    def get(self, make: Callable[[], T]) -> T:
        if self._value is None:
            with self._lock:
                if self._value is None:
                    self._value = make()
        return self._value


class PerThread(threading.local):
    """A value of each thread's own, which pickling drops."""

    value: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return PerThread, ()


class _Open:
    def __init__(self, context: AbstractContextManager[Any]) -> None:
        stack = ExitStack()
        self.handle = stack.enter_context(context)
        weakref.finalize(self, stack.close)


class Kept:
    """A library's open file, one for each thread that asks. It is closed with the thread or with this."""

    def __init__(self, opener: Callable[[], AbstractContextManager[Any]]) -> None:
        self._opener = opener
        self._held = PerThread()

    def get(self) -> Any:
        if self._held.value is None:
            self._held.value = _Open(self._opener())
        return self._held.value.handle

    def close(self) -> None:
        self._held.value = None


class Cursor:
    """A thread's place in a decoder that only runs forwards, so that the next read goes on from there."""

    def __init__(self) -> None:
        self._place = PerThread()

    def fill(
        self,
        out: NDArray[Any],
        box: Box,
        total: int,
        decode: Callable[[], Iterator[tuple[int, NDArray[Any]]]],
        key: object = None,
    ) -> None:
        """Copy a box into `out` from `decode()`, which yields (start, array) along an axis of `total`.

        A decoder is used again if it has the same `key` and has not passed the box.
        """
        start, stop = box[0].start, box[0].stop
        # A place is the key, the decoder, and the start and samples of the last piece that it gave.
        place = self._place.value
        self._place.value = None  # so that a decoder that fails is not used again
        if place is None or place[0] != key or place[2] > start:
            place = (key, decode(), 0, ())
        _, pieces, first, piece = place
        while True:
            low, high = max(first, start), min(first + len(piece), stop)
            if low < high:
                out[low - start : high - start] = piece[(slice(low - first, high - first), *box[1:])]
            if high == stop:
                break
            first, piece = next(pieces, (None, None))
            if piece is None:
                raise ValueError("the data ends early")
        if stop < total:
            self._place.value = (key, pieces, first, piece)
        else:
            # Running to the end lets a decoder check its checksum and close its file.
            next(pieces, None)


def whole(shape: tuple[int, ...]) -> Box:
    return tuple(slice(0, side) for side in shape)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def sides_of(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def overlaps(part: slice, size: int) -> list[tuple[int, slice, slice]]:
    """List the steps of `size` that a range touches.

    Each comes as its number, the overlap within the step, and the overlap within the range.
    """
    found = []
    for step in range(part.start // size, (part.stop - 1) // size + 1):
        start, stop = max(part.start, step * size), min(part.stop, (step + 1) * size)
        inside = slice(start - step * size, stop - step * size)
        found.append((step, inside, slice(start - part.start, stop - part.start)))
    return found


def unreadable(name: str, error: Exception) -> Exception:
    """Return a decoder's error as one line that names the file. Ours, and MemoryError, stay as they are."""
    if isinstance(error, StpdaskError | MemoryError):
        return error
    return InputError(f"{name}: cannot be read: {redact(cause_of(error))[:300]}")


def failed_read(name: str, error: Exception) -> Exception:
    """Return what `unreadable` does, but a fault of disk or network as a failed run, which keeps its work."""
    library = type(error).__module__.partition(".")[0]
    # Pillow reports bad data as a bare OSError, and PyAV as one with a number.
    system = isinstance(error, OSError) and (error.errno or type(error) is not OSError) and library != "av"
    if system or library in ("aiohttp", "botocore", "fsspec"):
        return RunError(f"{unreadable(name, error)}; run again once it can")
    return unreadable(name, error)


def truncated(name: str, how: str) -> InputError:
    return InputError(f"{name} is truncated or damaged: {how}; copy or export it again")


def absurd(name: str, shape: tuple[int, ...], why: str) -> InputError:
    return InputError(f"{name}: its header claims {sides_of(shape)} samples, {why}")


def choose(name: str, flag: str, wanted: int | Literal["all"] | None, count: int) -> int:
    """Return the index that --series or --level asks for, or 0."""
    if wanted == "all":
        if count > 1:
            raise InputError(
                f"{name}: {Flag('series', 'all')} joins only a plain TIFF's pages; give 0 to {count - 1}"
            )
        return 0
    if wanted is not None and wanted >= count:
        have = "only 0" if count == 1 else f"0 to {count - 1}"
        raise InputError(f"{name} has no {flag} {wanted}; {Flag(flag)} can be {have}")
    return wanted or 0


def single_image(stored: Stored, settings: ReadSettings) -> Stored:
    """Return the only image of a format with neither series nor levels, unless another is asked for."""
    choose(stored.name, "series", settings.series, 1)
    choose(stored.name, "level", settings.level, 1)
    return stored


def choice_note(flag: str, index: int, labels: list[str], lossless: bool = False) -> tuple[str, ...]:
    """Return the note that says which of several images was taken, and how to take another.

    The choice is `lossless` if the others only show the same smaller, as the lower levels of a pyramid do.
    """
    if len(labels) < 2:
        return ()
    others = [f"{number}: {label}" for number, label in enumerate(labels) if number != index]
    if len(others) > _LISTED_CHOICES:
        others = [*others[:_LISTED_CHOICES], "..."]
    listed = "; ".join(others)
    note = Message(f"took {flag} {index} of {len(labels)}; {Flag(flag)} takes another ({listed})")
    if lossless or (flag, index) == ("level", 0):
        return (note,)
    return (LeftOut(note),)
