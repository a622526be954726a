"""The named arrays of a model: in a store, where every file read is checked, or in memory."""

import itertools
import json
import math
import secrets
import socket
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, WebFolder, each_of
from stpdask.base.files.locations import redact
from stpdask.base.files.shards import CRC_BYTES, cells, shifted
from stpdask.base.raster.grid import ceil_div
from stpdask.store.array_format import ArraySpec, Selection, decode_file, encode_file
from stpdask.store.manifest import group_json
from stpdask.store.workspace import checksum

if TYPE_CHECKING:
    from stpdask.store.checks import ArrayRules

__all__ = ["ArraySpec", "DamagedFileError", "MemoryArrays", "ModelArrays", "Selection", "ZarrArrays"]

ABSENT = "-" * 8
PIECE_BYTES = 16_000_000


class DamagedFileError(InputError):
    """A file of a finished store is not what was written."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}; restore it from a copy, or make the store again"


class ModelArrays(ABC):
    """Exactly one task may write each file, and it writes that file in one call."""

    locations: tuple[str, ...] = ()

    @abstractmethod
    def create(self, name: str, spec: ArraySpec) -> None:
        """Make an array. One with the same spec is kept, so that a resumed run keeps its files."""

    @abstractmethod
    def write(self, name: str, selection: Selection, data: NDArray[Any]) -> None: ...

    @abstractmethod
    def read(self, name: str, selection: Selection = ()) -> NDArray[Any]: ...

    @abstractmethod
    def __contains__(self, name: str) -> bool: ...

    @cached_property
    def fingerprint(self) -> str:
        """Text that tells these arrays from all others, without reading them."""
        return secrets.token_hex(16)

    def put(self, name: str, array: NDArray[Any], zstd: int | None = None) -> None:
        """Create and write a small array."""
        self.create(name, ArraySpec.like(array, zstd))
        self.write(name, (), array)


class MemoryArrays(ModelArrays):
    """For results without a store."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}
        self._unwritten: set[str] = set()

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())

    def create(self, name: str, spec: ArraySpec) -> None:
        # Untouched pages of np.zeros cost no memory, which keeps a sparse array small.
        self._arrays[name] = np.zeros(spec.shape, spec.dtype)
        if spec.sparse:
            self._unwritten.add(name)

    def write(self, name: str, selection: Selection, data: NDArray[Any]) -> None:
        self._arrays[name][selection] = data
        self._unwritten.discard(name)

    def read(self, name: str, selection: Selection = ()) -> NDArray[Any]:
        return self._arrays[name][selection].copy()

    def __contains__(self, name: str) -> bool:
        return name in self._arrays and name not in self._unwritten


class ZarrArrays(ModelArrays):
    """The arrays of one generation.

    Zarr reads a missing file as zeros, and a checksum cannot tell that a file is in the wrong place.
    So a finished store lists each file's last four bytes, its own CRC, as a seal that reads compare.
    """

    def __init__(
        self,
        folder: Folder,
        seals: dict[str, dict[str, str]] | None = None,
        rules: "ArrayRules | None" = None,
        root: Folder | None = None,
    ) -> None:
        self._root = root
        self.folder = folder
        self.seals = seals
        self.locations = (folder.location,)
        self.specs: dict[str, ArraySpec] = {}
        """Of the arrays that were created, or that have been read."""
        self._rules = rules
        self._passed: set[str] = set()

    @cached_property
    def fingerprint(self) -> str:
        """The place of a finished generation, and the checksum of each of its files."""
        if self.seals is None:
            return super().fingerprint
        return f"{self.folder.location} {self.seals}"

    def __contains__(self, name: str) -> bool:
        return name in (self.specs if self.seals is None else self.seals)

    def spec(self, name: str) -> ArraySpec:
        if name not in self.specs:
            key = f"{name}/zarr.json"
            with self._reading(key):
                if self.seals is not None and name not in self.seals:
                    raise FileNotFoundError
                text = self.folder.read(key)
                if self.seals is not None and f"{checksum(text):08x}" != self.seals[name]["metadata"]:
                    raise self._damaged(key, "was truncated or altered")
                spec = ArraySpec.from_json(text)
                if self.seals is not None and len(self.seals[name]["files"]) != 8 * math.prod(
                    spec.file_counts
                ):
                    raise ValueError("the manifest lists another number of files")
            self.specs[name] = spec
        return self.specs[name]

    def create(self, name: str, spec: ArraySpec) -> None:
        self.specs[name] = spec
        key, text = f"{name}/zarr.json", spec.to_json()
        if not (self.folder.exists(key) and self.folder.read(key) == text):
            self.folder.remove(name)
            self.folder.child(name).create()
            self.folder.write(key, [text])

    def write(self, name: str, selection: Selection, data: NDArray[Any]) -> None:
        spec, box = self.specs[name], self._box(name, selection)
        data = np.broadcast_to(data, [part.stop - part.start for part in box])
        for part, size, side in zip(box, spec.file_shape, spec.shape, strict=True):
            assert part.start % size == 0 and (part.stop % size == 0 or part.stop == side), "part of a file"
        for _, key, overlap in self._files(name, box):
            if pieces := encode_file(spec, data[shifted(overlap, [part.start for part in box])]):
                self.folder.write(key, pieces)
            elif self.folder.exists(key):
                self.folder.remove(key)

    def read(self, name: str, selection: Selection = ()) -> NDArray[Any]:
        try:
            self._check_shape(name)
        except DamagedFileError:
            # The fault may be another array's, which must not hide one of this array's own.
            for box in itertools.islice(self.pieces_of(name, self._box(name, selection)), 1):
                self._read(name, box)
            raise
        out = self._read(name, self._box(name, selection))
        if self._rules:
            with self._reading(name):
                self._rules.check_values(name, out)
        return out

    def _check_shape(self, name: str) -> None:
        if self._rules and name not in self._passed:
            with self._reading(f"{name}/zarr.json"):
                self._rules.check_shape(name, self.spec(name), self.read)
            self._passed.add(name)

    def _read(self, name: str, box: Selection) -> NDArray[Any]:
        spec, out = self.spec(name), None
        shape = [part.stop - part.start for part in box]
        for number, key, overlap in self._files(name, box):
            seal = None
            if self.seals is not None:
                seal = self.seals[name]["files"][8 * number : 8 * number + 8]
            if seal == ABSENT or (spec.sparse and not self.folder.exists(key)):
                continue
            corner = [part.start // size * size for part, size in zip(overlap, spec.file_shape, strict=True)]
            origin = [part.start - start for part, start in zip(box, corner, strict=True)]
            with self._reading(key):
                tail = self.folder.read(key, -spec.index_bytes if spec.shards else 0)
                if seal not in (None, tail[-CRC_BYTES:].hex()):
                    raise self._damaged(key, "was truncated or altered")
                inside = shifted(overlap, corner)
                for part, values in decode_file(spec, tail, partial(self.folder.read, key), inside):
                    # Only now, when real bytes have borne out the description.
                    out = np.zeros(shape, spec.dtype) if out is None else out
                    out[shifted(part, origin)] = values
        return np.zeros(shape, spec.dtype) if out is None else out

    def chunks_by_file(self, name: str) -> list[Selection]:
        """What each file of an array holds."""
        return [box for _, _, box in self._files(name, self._box(name))]

    def pieces_of(self, name: str, box: Selection) -> Iterator[Selection]:
        """A file's box as runs of whole chunks, each small enough to read at once."""
        spec = self.spec(name)
        size = list(spec.chunks)
        for axis in reversed(range(len(size))):
            most = max(1, PIECE_BYTES // (math.prod(size) * np.dtype(spec.dtype).itemsize))
            size[axis] *= max(1, min(most, ceil_div(box[axis].stop - box[axis].start, size[axis])))
        starts = (range(part.start, part.stop, step) for part, step in zip(box, size, strict=True))
        for corner in itertools.product(*starts):
            yield tuple(slice(a, min(a + n, part.stop)) for a, n, part in zip(corner, size, box, strict=True))

    def check_group(self) -> None:
        """Only other Zarr readers need the generation's own description."""
        with self._reading("zarr.json"):
            if self.folder.read("zarr.json") != group_json():
                raise self._damaged("zarr.json", "was truncated or altered")

    def stored_bytes(self) -> int:
        """Of a finished generation's files."""
        if not isinstance(self.folder, WebFolder):
            return sum(self.folder.sizes().values())
        keys = ["zarr.json"]
        for name in self.seals or {}:
            keys += [f"{name}/zarr.json", *(key for _, key, _ in self._files(name, self._box(name)))]
        with self._reading(""):
            return self.folder.total_size(keys)

    def seal(self) -> dict[str, dict[str, str]]:
        """Check that every file was written, delete leftovers, make the rest durable, and list the seals."""
        present = set(self.folder.sizes())
        kept, seals = {"zarr.json"}, {}
        for name, spec in self.specs.items():
            keys = [key for _, key, _ in self._files(name, self._box(name))]
            written = [key for key in keys if key in present]
            if spec.sparse and not written:
                self.folder.remove(name)
                present = {key for key in present if not key.startswith(f"{name}/")}
                continue
            needed = ["zarr.json", f"{name}/zarr.json"]
            if not spec.sparse:
                needed += keys
            if lost := next((key for key in needed if key not in present), None):
                raise RunError(f"{self.folder.name}/{lost} was never written or was deleted meanwhile")
            tails = each_of(partial(self.folder.read, start=-CRC_BYTES), written)
            found = {key: tail.hex() for key, tail in zip(written, tails, strict=True)}
            seals[name] = {
                "metadata": f"{checksum(spec.to_json()):08x}",
                "files": "".join(found.get(key, ABSENT) for key in keys),
            }
            kept |= {*written, f"{name}/zarr.json"}
        for key in present - kept:
            self.folder.remove(key)
        self.folder.flush(kept)
        return seals

    def _box(self, name: str, selection: Selection = ()) -> Selection:
        shape = self.spec(name).shape
        if len(selection) > len(shape) or any(a.stop > n for a, n in zip(selection, shape, strict=False)):
            raise self._damaged(f"{name}/zarr.json", "describes a smaller array than the manifest calls for")
        whole = (slice(0, side) for side in shape[len(selection) :])
        return (*(slice(int(part.start), int(part.stop)) for part in selection), *whole)

    def _files(self, name: str, box: Selection) -> Iterator[tuple[int, str, Selection]]:
        """Number in C order, key, and overlap with the box, of each file that the box touches."""
        spec = self.spec(name)
        for place, overlap in cells(box, spec.file_shape):
            number = int(np.ravel_multi_index(place, spec.file_counts))
            yield number, f"{name}/c.{'.'.join(map(str, place))}", overlap

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        """Tells damage from a failing disk or network."""
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError:
            self._require_root()
            self._require_generation()
            raise self._damaged(key, "is missing") from None
        except (ValueError, IsADirectoryError, NotADirectoryError) as error:
            raise self._damaged(key, f"cannot be read ({redact(cause_of(error))})") from None
        except OSError as error:
            raise RunError(redact(f"{self.folder.name}/{key}: {cause_of(error)}; run it again")) from None

    def _require_root(self) -> None:
        """A store that was opened had a root. Where there is none, it is not the store that is at fault."""
        with suppress(OSError):
            if self._root is None or self._root.exists("zarr.json"):
                return
        assert self._root is not None
        raise InputError(
            f"{self._root.name} is out of reach of this process on {socket.gethostname()}, or was moved "
            "since it was opened; Dask's workers need a store in a place that every machine shares"
        ) from None

    def _require_generation(self) -> None:
        """Files are rightly gone where the root's manifest now names another generation."""
        if self._root is None:
            return
        try:
            current = json.loads(self._root.read("zarr.json"))["attributes"]["stpdask"]["generation"]
            replaced = self._root.child(current).location != self.folder.location
        except (OSError, ValueError, LookupError, TypeError):
            return
        if replaced:
            raise InputError(f"{self._root.name} was replaced after it was opened; open it again") from None

    def _damaged(self, key: str, how: str) -> DamagedFileError:
        return DamagedFileError(f"{self.folder.name}/{key} {how}")
