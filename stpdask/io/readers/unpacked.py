"""Plain samples inside a compressed stream, such as a .nii.gz or a member of a .npz."""

import bz2
import gzip
import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import cause_of
from stpdask.io.readers.arrays.raw import Raw, require_size
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import Box, Kept, Stored, absurd, truncated

PACKERS = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_STEP = 1 << 20
"""Bytes that are unpacked at once. More take fewer calls and more memory."""
MOST_DEFLATED = 1032
"""Deflate's greatest ratio."""


class Unpacked(File):
    """What a compressed file, or a member of a zip, unpacks to. Going back starts again."""

    def __init__(self, file: File, member: str | None = None) -> None:
        super().__init__(file.location)
        self.packed = file
        self.member = member
        self.remote = False
        self._magic = file.read(0, 3)
        self._stream = Kept(self.open)

    @contextmanager
    def open(self, in_order: bool = True, chunks: bool = False) -> Iterator[IO[bytes]]:  # type: ignore[override]
        with self._damage(), ExitStack() as stack:
            handle: Any = stack.enter_context(self.packed.open(in_order=True))
            if self.member is None:
                yield stack.enter_context(PACKERS[self._magic](handle))  # type: ignore[operator]
            else:
                yield stack.enter_context(stack.enter_context(zipfile.ZipFile(handle)).open(self.member))

    @contextmanager
    def _damage(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, lzma.LZMAError) as error:
            raise truncated(self.name, cause_of(error)) from None

    def could_hold(self, count: int) -> bool:
        """Return whether it could unpack to `count` bytes. Only gzip's greatest ratio is checked."""
        return not self._magic.startswith(b"\x1f") or count <= MOST_DEFLATED * self.packed.size()

    def read_into(self, starts: Sequence[int], rows: Any) -> None:
        stream = self._stream.get()
        with self._damage():
            for start, row in zip(starts, rows, strict=True):
                if start < stream.tell():
                    stream.seek(0)
                while stream.tell() < start and stream.read(min(start - stream.tell(), _STEP)):
                    pass  # a seek in a zip may stop it checking its checksum
                for low in range(0, len(row), _STEP):
                    part = row[low : low + _STEP]
                    if stream.readinto(part) < len(part):
                        raise EOFError(f"it unpacks to fewer than {start + len(row)} bytes")

    def finish(self) -> None:
        """Run to the end, where the checksum is."""
        with self._damage():
            while self._stream.get().read(_STEP):
                pass
        self._stream.close()


class Streamed(Raw):
    """One chunk, which is cheap to read in the order of the file."""

    def __init__(
        self, file: Unpacked, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], lead: int
    ) -> None:
        super().__init__(file, offset, shape, dtype)
        self._unpacked = file
        self.chunks = shape
        # It streams by single indices of the leading axes, which include the first that is longer than 1.
        past_first_long = next((axis + 1 for axis, side in enumerate(shape) if side > 1), 0)
        lead = max(lead, past_first_long)
        self.stream = (*(1,) * lead, *shape[lead:])
        self.advice = "unpack it first"

    def read(self, box: Box) -> NDArray[Any]:
        out = super().read(box)
        if tuple(part.stop for part in box) == self.shape:
            self._unpacked.finish()
        return out

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return super().work_memory(shape) + (32 << 20)  # the tables of a decompressor

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {self._unpacked.member}"


def plain_samples(
    file: File, offset: int, shape: Sequence[int], dtype: np.dtype[Any], axes: str | None = None
) -> Stored:
    """Open an array in C order from byte `offset`, whether or not the file is compressed as a whole."""
    sides = tuple(map(int, shape))
    check_array(file.name, sides, dtype)
    stored: Stored
    if isinstance(file, Unpacked):
        if not file.could_hold(math.prod(sides) * dtype.itemsize):
            raise absurd(file.name, sides, "which the file is too small to hold")
        lead = axes.index("Y") if axes else 0
        stored = Streamed(file, offset, sides, dtype, lead)
    else:
        require_size(file, offset, sides, dtype)
        stored = Raw(file, offset, sides, dtype)
    stored.axes = axes
    return stored
