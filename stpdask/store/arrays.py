"""The named arrays of a model: in a store, where every file read is checked, or in memory."""

import itertools
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, RunError, cause_of, is_transport_fault
from stpdask.base.folders import Folder
from stpdask.base.grid import ceil_div
from stpdask.base.locations import is_url, open_filesystem, redact
from stpdask.store.manifest import group_json
from stpdask.store.workspace import checksum

Selection = tuple[slice, ...]
"""Slices with a start and a stop, for the leading axes. The empty selection is the whole array."""

ABSENT = "-" * 8
PIECE_BYTES = 16_000_000


class DamagedFileError(InputError):
    """A file of a finished store is not what was written."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}; restore it from a copy, or make the store again"


@dataclass(frozen=True)
class ArraySpec:
    """A Zarr array to make. One file holds a shard, or a chunk if there are no shards."""

    shape: tuple[int, ...]
    dtype: str
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None
    zstd: int | None = None
    """The compression level, if the bytes are worth compressing."""
    sparse: bool = False
    """Chunks of zeros are left out, and files may stay unwritten. Otherwise every file must be written."""

    @classmethod
    def like(cls, array: NDArray[Any], zstd: int | None = None) -> "ArraySpec":
        """One chunk that holds this array."""
        return cls(array.shape, array.dtype.name, tuple(max(side, 1) for side in array.shape), zstd=zstd)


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

    def put(self, name: str, array: NDArray[Any], zstd: int | None = None) -> None:
        """Create and write a small array."""
        self.create(name, ArraySpec.like(array, zstd))
        self.write(name, (), array)


class MemoryArrays(ModelArrays):
    """For results without a store."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}
        self._unwritten: set[str] = set()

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

    def __init__(self, folder: Folder, seals: dict[str, dict[str, str]] | None = None) -> None:
        self.folder = folder
        self.seals = seals
        self.locations = (folder.location,)
        self.specs: dict[str, ArraySpec] = {}
        self._open: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_open": {}}

    def __contains__(self, name: str) -> bool:
        return name in (self.specs if self.seals is None else self.seals)

    def create(self, name: str, spec: ArraySpec) -> None:
        import zarr
        from zarr.codecs import Crc32cCodec, ZstdCodec

        self.specs[name] = spec
        self._open.pop(name, None)
        marker = json.dumps(asdict(spec)).encode()
        if self.folder.exists(f"{name}.spec") and self.folder.read(f"{name}.spec") == marker:
            return
        self.folder.remove(name)
        zarr.create_array(
            self._store(name),
            shape=spec.shape,
            dtype=spec.dtype,
            chunks=spec.chunks,
            shards=spec.shards,
            compressors=[*([] if spec.zstd is None else [ZstdCodec(level=spec.zstd)]), Crc32cCodec()],
            fill_value=0,
            chunk_key_encoding={"name": "default", "separator": "."},
        )
        # Small stores are judged by their bytes, and Zarr's own JSON is half indentation.
        described = json.loads(self.folder.read(f"{name}/zarr.json"))
        self.folder.write(f"{name}/zarr.json", [json.dumps(described, separators=(",", ":")).encode()])
        self.folder.write(f"{name}.spec", [marker])

    def write(self, name: str, selection: Selection, data: NDArray[Any]) -> None:
        if data.size:
            array = self._array(name).with_config({"write_empty_chunks": not self.specs[name].sparse})
            try:
                array[selection or ...] = data
            except OSError as error:
                error.filename = f"{self.folder.name}/{name}"
                raise

    def read(self, name: str, selection: Selection = ()) -> NDArray[Any]:
        array = self._array(name)
        box = (*selection, *(slice(0, side) for side in array.shape[len(selection) :]))
        out = np.zeros([part.stop - part.start for part in box], array.dtype)
        for number, key, overlap in self._files(name, box):
            seal = None if self.seals is None else self.seals[name]["files"][8 * number : 8 * number + 8]
            if seal == ABSENT:
                continue
            place = tuple(
                slice(a.start - b.start, a.stop - b.start) for a, b in zip(overlap, box, strict=True)
            )
            try:
                out[place] = array[overlap]
            except MemoryError:
                raise
            except Exception as error:
                if is_transport_fault(error) and (seal is None or self._seal_of(key) == seal):
                    raise RunError(
                        redact(f"{self.folder.name}/{key}: {cause_of(error)}; run it again")
                    ) from None
                raise self._damaged(key, f"cannot be read ({redact(cause_of(error))})") from None
            # Compared after the read, so that a file deleted meanwhile is noticed too.
            if seal is not None and (found := self._seal_of(key)) != seal:
                raise self._damaged(key, "is missing" if found == ABSENT else "was truncated or altered")
        return out

    def chunks_by_file(self, name: str) -> list[Selection]:
        """What each file of an array holds."""
        return [box for _, _, box in self._files(name, tuple(slice(0, n) for n in self._array(name).shape))]

    def pieces_of(self, name: str, box: Selection) -> Iterator[Selection]:
        """A file's box as runs of whole chunks, each small enough to read at once."""
        array = self._array(name)
        size = list(array.chunks)
        for axis in reversed(range(len(size))):
            most = max(1, PIECE_BYTES // (math.prod(size) * array.dtype.itemsize))
            size[axis] *= min(most, ceil_div(box[axis].stop - box[axis].start, size[axis]))
        starts = (range(part.start, part.stop, step) for part, step in zip(box, size, strict=True))
        for corner in itertools.product(*starts):
            yield tuple(slice(a, min(a + n, part.stop)) for a, n, part in zip(corner, size, box, strict=True))

    def check_group(self) -> None:
        """Only other Zarr readers need the generation's own description."""
        if not self.folder.exists("zarr.json"):
            raise self._damaged("zarr.json", "is missing")
        if self.folder.read("zarr.json") != group_json():
            raise self._damaged("zarr.json", "was truncated or altered")

    def seal(self) -> dict[str, dict[str, str]]:
        """Check that every file was written, delete leftovers, and list the seals."""
        present = set(self.folder.sizes())
        kept, seals = {"zarr.json"}, {}
        for name, spec in self.specs.items():
            keys = [key for _, key, _ in self._files(name, tuple(slice(0, side) for side in spec.shape))]
            written = present.intersection(keys)
            if spec.sparse and not written:
                self.folder.remove(name)
                continue
            if not spec.sparse and len(written) < len(keys):
                lost = next(key for key in keys if key not in written)
                raise RunError(f"{self.folder.name}/{lost} was never written or was deleted meanwhile")
            with ThreadPoolExecutor(16) as pool:
                files = "".join(pool.map(lambda key: self._seal_of(key) if key in present else ABSENT, keys))
                list(pool.map(self.folder.flush, [*written, f"{name}/zarr.json"]))
            seals[name] = {
                "metadata": f"{checksum(self.folder.read(f'{name}/zarr.json')):08x}",
                "files": files,
            }
            kept |= {*written, f"{name}/zarr.json"}
        for key in present - kept:
            self.folder.remove(key)
        return seals

    def _files(self, name: str, box: Selection) -> Iterator[tuple[int, str, Selection]]:
        """Number in C order, key, and overlap with the box, of each file that the box touches."""
        array = self._array(name)
        unit = array.shards or array.chunks
        counts = [ceil_div(side, size) for side, size in zip(array.shape, unit, strict=True)]
        spans = [
            range(part.start // size, ceil_div(part.stop, size) if part.stop > part.start else 0)
            for part, size in zip(box, unit, strict=True)
        ]
        for place in itertools.product(*spans):
            overlap = tuple(
                slice(max(part.start, step * size), min(part.stop, (step + 1) * size))
                for part, size, step in zip(box, unit, place, strict=True)
            )
            yield int(np.ravel_multi_index(place, counts)), f"{name}/c.{'.'.join(map(str, place))}", overlap

    def _seal_of(self, key: str) -> str:
        try:
            return self.folder.read(key, -4).hex()
        except FileNotFoundError:
            return ABSENT

    def _store(self, name: str) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        location = f"{self.folder.location}/{name}"
        if not is_url(location):
            return LocalStore(location)
        open_filesystem(location)
        return FsspecStore.from_url(location)

    def _array(self, name: str) -> Any:
        if name not in self._open:
            import zarr
            from zarr.storage import StorePath

            key = f"{name}/zarr.json"
            try:
                text = self.folder.read(key)
            except FileNotFoundError:
                raise self._damaged(key, "is missing") from None
            if self.seals is not None and f"{checksum(text):08x}" != self.seals[name]["metadata"]:
                raise self._damaged(key, "was truncated or altered")
            self._open[name] = zarr.Array.from_dict(StorePath(self._store(name)), json.loads(text))
        return self._open[name]

    def _damaged(self, key: str, how: str) -> DamagedFileError:
        return DamagedFileError(f"{self.folder.name}/{key} {how}")
