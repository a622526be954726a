"""Scratch space: named arrays handed from task to task, which a later run can pick up."""

import itertools
import json
import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import RunError
from stpdask.base.files.folders import Folder

Arrays = dict[str, NDArray[Any]]

_PREFIX = struct.Struct("<II")  # length and CRC-32C of the JSON index that follows
_OFFSET, _CRC = struct.Struct("<Q"), struct.Struct("<I")


class DamagedWorkError(RunError):
    """A work file was lost or changed. The run's other work files cannot be trusted either."""


class Workspace(ABC):
    """Entries have flat keys. Each is written at once, by one task, and holds numeric arrays by name."""

    folder: Folder | None = None
    """Where the entries are, and where a pass may keep other files. None if they are in this process."""

    @abstractmethod
    def put(self, key: str, arrays: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def get(self, key: str, names: Iterable[str] | None = None) -> Arrays:
        """The named arrays, or all. Only those are read. Do not write to them."""

    @abstractmethod
    def put_pieces(self, key: str, pieces: Sequence[NDArray[Any]]) -> None:
        """An entry of numbered arrays. Reading one costs the same however many there are."""

    @abstractmethod
    def get_piece(self, key: str, number: int, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        """Do not write to it."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Delete an entry, if it is there."""

    @abstractmethod
    def __contains__(self, key: str) -> bool: ...


class MemoryWorkspace(Workspace):
    """For threads of this process."""

    def __init__(self) -> None:
        self._entries: dict[str, Arrays] = {}

    def put(self, key: str, arrays: Mapping[str, Any]) -> None:
        self._entries[key] = {name: np.asarray(array) for name, array in arrays.items()}

    def get(self, key: str, names: Iterable[str] | None = None) -> Arrays:
        entry = self._entries[key]
        return {name: entry[name] for name in (entry if names is None else names)}

    def put_pieces(self, key: str, pieces: Sequence[NDArray[Any]]) -> None:
        self._entries[key] = {str(number): piece for number, piece in enumerate(pieces)}

    def get_piece(self, key: str, number: int, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        return self._entries[key][str(number)]

    def remove(self, key: str) -> None:
        self._entries.pop(key, None)

    def __contains__(self, key: str) -> bool:
        return key in self._entries


class FolderWorkspace(Workspace):
    """One checksummed file an entry: an index, then the arrays' bytes. Nothing is pickled."""

    folder: Folder

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def put(self, key: str, arrays: Mapping[str, Any]) -> None:
        index, bodies, offset = {}, [], 0
        for name, value in arrays.items():
            array = np.asarray(value, order="C")
            body = array.reshape(-1).view(np.uint8)
            index[name] = (array.dtype.str, array.shape, offset, offset + body.size, checksum(body))
            bodies.append(body.data)
            offset += body.size
        header = json.dumps(index).encode()
        self.folder.write(key, [_PREFIX.pack(len(header), checksum(header)), header, *bodies])

    def get(self, key: str, names: Iterable[str] | None = None) -> Arrays:
        try:
            head = self.folder.read(key, 0, 4096)
            length, expected = _PREFIX.unpack_from(head)
            base = _PREFIX.size + length

            def piece(start: int, stop: int, expected: int) -> bytes:
                near = stop <= len(head) or start == stop
                data = head[start:stop] if near else self.folder.read(key, start, stop)
                if len(data) != stop - start or checksum(data) != expected:
                    raise ValueError("checksum")
                return data

            index = json.loads(piece(_PREFIX.size, base, expected))
            arrays = {}
            for name in index if names is None else names:
                dtype, shape, start, stop, expected = index[name]
                arrays[name] = np.frombuffer(piece(base + start, base + stop, expected), dtype).reshape(shape)
        except (FileNotFoundError, ValueError, struct.error):
            raise self._damaged(key) from None
        return arrays

    def put_pieces(self, key: str, pieces: Sequence[NDArray[Any]]) -> None:
        self.folder.write(key, _PieceFile(pieces))

    def get_piece(self, key: str, number: int, shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        try:
            (start,) = _OFFSET.unpack(
                self.folder.read(key, number * _OFFSET.size, (number + 1) * _OFFSET.size)
            )
            data = self.folder.read(key, start, start + size + _CRC.size)
            (seal,) = _CRC.unpack_from(data, size)
        except (FileNotFoundError, struct.error):
            raise self._damaged(key) from None
        body = np.frombuffer(data, np.uint8, size)
        if seal != checksum(body) ^ number:
            raise self._damaged(key)
        return body.view(dtype).reshape(shape)

    def remove(self, key: str) -> None:
        self.folder.remove(key)

    def _damaged(self, key: str) -> DamagedWorkError:
        return DamagedWorkError(
            f"the work file {self.folder.name}/{key} is missing or damaged; run again to start afresh"
        )

    def __contains__(self, key: str) -> bool:
        return self.folder.exists(key)


class _PieceFile:
    """The buffers of a file of pieces: where each starts, then each with its seal.

    A seal is the CRC mixed with the piece's number, so that a damaged offset cannot lead to another piece.
    Pieces are made contiguous one at a time, and again if the write is repeated.
    """

    def __init__(self, pieces: Sequence[NDArray[Any]]) -> None:
        self._pieces = pieces

    def __iter__(self) -> Iterator[Any]:
        sizes = (piece.nbytes + _CRC.size for piece in self._pieces[:-1])
        yield b"".join(
            map(_OFFSET.pack, itertools.accumulate(sizes, initial=len(self._pieces) * _OFFSET.size))
        )
        for number, piece in enumerate(self._pieces):
            body = np.ascontiguousarray(piece).reshape(-1).view(np.uint8)
            yield body.data
            yield _CRC.pack(checksum(body) ^ number)


def checksum(data: bytes | NDArray[np.uint8]) -> int:
    """CRC-32C."""
    return int(google_crc32c.value(data))
