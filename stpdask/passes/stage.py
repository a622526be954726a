"""Staging: decode a source once, into scratch files from which any tile is cheap to read.

Other sources are not first copied into Zarr. A tiled TIFF or a chunked HDF5 variable already serves any tile
cheaply, and a copy would cost a second read, a full write and as much disk again.
"""

import math
import secrets
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.files.folders import Folder
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.grid import Grid, Shape, share, within
from stpdask.cluster.workers import Workers
from stpdask.io.readers.arrays.graphs import client_of
from stpdask.io.source import Source
from stpdask.io.versions import blaming_changes
from stpdask.passes.runner import Pass, Run
from stpdask.plan.staging import Staging
from stpdask.store.workspace import DamagedWorkError, checksum


def stage(run: Run, source: Source, staging: Staging | None, name: str = "stage") -> Source:
    """The source itself if there is no staging to do; else a copy that lasts as long as the workspace."""
    if staging is None:
        return source
    # A sweep stages an input before any of its runs begins, so nothing else is watching it yet.
    source.versions.begin()
    with blaming_changes([source.versions]):
        staged = _stage(run, source.for_tasks(), staging, name)
    staged.versions = source.versions
    return staged


def _stage(run: Run, source: Source, staging: Staging, name: str) -> Source:
    folder = run.workspace.folder

    def room(layout: Layout, prefix: str) -> _Copy:
        if folder is None:
            return _InMemory(source, layout)
        return _OnDisk(source, layout, staging, folder, prefix)

    staged = room(source.layout, name)
    if source.metadata.holes.masked:
        staged.hidden = room(replace(source.layout, dtype=np.dtype(bool)), f"{name}-mask")
    graph = source.graph()
    # Dask's threads cannot compute a graph that holds futures, though a read can.
    if graph is not None and (run.workers.separate or client_of(graph) is None):
        _compute(run, graph, staging, staged, name)
        return staged
    step = Pass(name, staging.tasks, partial(_copy, source, staging, staged))
    if run.workers.separate and not (source.locations or source.portable):
        # Only this process has the pixels.
        here = Run(Workers(replace(run.workers.capacity, slots=1)), run.progress, run.workspace)
        here.execute(step)
        run.timings.update(here.timings)
    else:
        run.execute(step)
    return staged


def _copy(source: Source, staging: Staging, staged: "_Copy", task: int) -> dict[str, Any]:
    parcels = Grid.over(source.layout.tensor_shape, staging.parcel)
    for parcel in share(len(parcels), staging.tasks, task):
        batches = list(Grid(parcels[parcel], staging.batch))
        for batch in reversed(batches) if source.backwards else batches:
            if staged.has(batch):
                continue
            if staged.hidden:  # first, since the pixels' file marks the batch as done
                mask = source.mask(batch)
                staged.hidden.write(batch, np.broadcast_to(False if mask is None else mask, batch.shape))
            staged.write(batch, source.read(batch))
    return {}


def _compute(run: Run, graph: Any, staging: Staging, staged: "_Copy", name: str) -> None:
    """All batches in one graph, so that Dask computes each chunk once, however they share work."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    blocks = graph.rechunk(staging.batch)
    written = blocks.map_blocks(
        partial(_write_block, staged), chunks=(1, 1, 1), meta=np.empty((0, 0, 0), bool)
    )
    batches = zip(np.ndindex(written.numblocks), Grid.over(graph.shape, staging.batch), strict=True)
    due = [(written.name, *place) for place, batch in batches if not staged.has(batch)]
    if not due:
        return
    if len(due) < written.npartitions:  # a run that resumes has the others
        rest = f"rest-{written.name}"
        layer: dict[Any, Alias] = {
            (rest, index, 0, 0): Alias((rest, index, 0, 0), key) for index, key in enumerate(due)
        }
        chunks = ((1,) * len(due), (1,), (1,))
        written = da.Array(HighLevelGraph.from_collections(rest, layer, [written]), rest, chunks, bool)
    run.collect(name, written)


def _write_block(staged: "_Copy", block: Any, block_info: Any = None) -> NDArray[Any]:
    batch = Window(*(slice(*ends) for ends in block_info[0]["array-location"]))
    if staged.hidden:
        staged.hidden.write(batch, np.ma.getmaskarray(block))
    staged.write(batch, np.asarray(block, staged.layout.dtype))
    return np.ones((1, 1, 1), bool)


class _Copy(Source):
    """Holds no reference to the original, which may be a large array."""

    hidden: "_Copy | None" = None
    """The copy of the mask."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.name, self.format, self.notes = source.name, source.format, source.notes
        self.layout, self.metadata = layout, source.metadata
        self.crop = source.crop
        self._token = secrets.token_hex(16)
        # Frames stay frames: interleaving them would cost more than decoding them did.
        self._order = (2, 0, 1) if layout.axes[-1] in "YX" else (0, 1, 2)

    def has(self, batch: Window) -> bool:
        return False

    @abstractmethod
    def write(self, batch: Window, pixels: NDArray[Any]) -> None: ...

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        mask = self.hidden.read(window) if self.hidden else None
        return mask if mask is not None and mask.any() else None

    def _shaped(self, samples: NDArray[Any], shape: Shape) -> NDArray[Any]:
        """Samples in the order that they are kept in, as rows x columns x slices."""
        return samples.reshape([shape[axis] for axis in self._order]).transpose(np.argsort(self._order))

    def _empty(self, shape: Shape) -> NDArray[Any]:
        return self._shaped(np.empty(math.prod(shape), self.layout.dtype), shape)

    def fingerprint(self) -> str:
        return self._token

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash the pixels."""
        return self._token


class _InMemory(_Copy):
    def __init__(self, source: Source, layout: Layout) -> None:
        super().__init__(source, layout)
        self.chunks = (1, 1, 1)
        self._tensor = self._empty(layout.tensor_shape)

    def write(self, batch: Window, pixels: NDArray[Any]) -> None:
        self._tensor[batch] = pixels

    def read(self, window: Window) -> NDArray[Any]:
        view = self._tensor[window]
        view.flags.writeable = False
        return view


class _OnDisk(_Copy):
    """A file for each batch: its bricks in C order, each followed by a checksum of its bytes and its place.

    A brick's offset is computed, so a read costs the same however many bricks the file has.
    """

    def __init__(self, source: Source, layout: Layout, staging: Staging, folder: Folder, prefix: str) -> None:
        super().__init__(source, layout)
        self._staging, self._folder, self._prefix = staging, folder, prefix
        self.locations = (folder.location,)
        rows, columns, slices = map(min, staging.brick, staging.batch)
        self.chunks = (rows, columns, slices)

    def _key(self, batch: Window) -> str:
        return f"{self._prefix}.{batch.rows.start}.{batch.columns.start}.{batch.slices.start}"

    def has(self, batch: Window) -> bool:
        return self._folder.exists(self._key(batch))

    def write(self, batch: Window, pixels: NDArray[Any]) -> None:
        def pieces() -> Iterator[Any]:
            for brick in Grid(batch, self._staging.brick):
                body = np.ravel(pixels[within(brick, batch)].transpose(self._order)).view(np.uint8)
                yield body.data
                yield _seal(body, brick)

        self._folder.write(self._key(batch), pieces())

    def read(self, window: Window) -> NDArray[Any]:
        out = None
        for part in Grid(window, self._staging.batch):
            batch = _around(part, self._staging.batch, Window.whole(self.layout.tensor_shape))
            for piece in Grid(part, self._staging.brick):
                brick = _around(piece, self._staging.brick, batch)
                pixels = self._read_brick(batch, brick)[within(piece, brick)]
                if piece == window:
                    return pixels
                out = self._empty(window.shape) if out is None else out
                out[within(piece, window)] = pixels
        assert out is not None
        return out

    def read_memory(self, shape: Shape) -> int:
        return self._staging.read_memory(shape)

    def _read_brick(self, batch: Window, brick: Window) -> NDArray[Any]:
        (_, width, depth), (rows, columns, _) = batch.shape, brick.shape
        top, left, front = (part.start for part in within(brick, batch))
        down, across, back = (
            a.start // size - b.start // size
            for a, b, size in zip(brick, batch, self._staging.brick, strict=True)
        )
        _, wide, deep = Grid(batch, self._staging.brick).counts
        samples = top * width * depth + rows * left * depth + rows * columns * front
        start = samples * self.layout.dtype.itemsize + 4 * ((down * wide + across) * deep + back)
        size = math.prod(brick.shape) * self.layout.dtype.itemsize
        try:
            data = self._folder.read(self._key(batch), start, start + size + 4)
        except FileNotFoundError:
            data = b""
        body = np.frombuffer(data, np.uint8)[:size]
        if data[size:] != _seal(body, brick):
            raise DamagedWorkError(
                f"the work file {self._folder.name}/{self._key(batch)} is missing or damaged; "
                "run again to start afresh"
            )
        return self._shaped(body.view(self.layout.dtype), brick.shape)


def _around(part: Window, tile: Shape, bounds: Window) -> Window:
    """The tile that holds `part`, cut to `bounds`."""
    starts = (span.start - span.start % size for span, size in zip(part, tile, strict=True))
    return Window(
        *(
            slice(max(a, b.start), min(a + size, b.stop))
            for a, size, b in zip(starts, tile, bounds, strict=True)
        )
    )


def _seal(body: NDArray[np.uint8], brick: Window) -> bytes:
    place = ",".join(str(part.start) for part in brick).encode()
    return (checksum(body) ^ checksum(place)).to_bytes(4, "little")
