"""Any raster as a lazy Dask array."""

import hashlib
import math
import secrets
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Raster, Window
from stpdask.base.raster.boxes import array_shape
from stpdask.cluster.allocator import raise_mapping_threshold
from stpdask.cluster.blas import one_blas_thread
from stpdask.plan.tiles import choose_tile
from stpdask.version import VERSION

if TYPE_CHECKING:
    from dask.array import Array

CHUNK_SAMPLES = 2**23
LARGE_CHUNK_BYTES = 2**27
"""Chunks grow up to this in a huge image, where the number of tasks matters more than their size."""
MANY_CHUNKS = 1024


class Indexable:
    """NumPy's indexing over a raster. Dask fuses a slice of a chunk into the index that it reads with."""

    def __init__(self, raster: Raster) -> None:
        self._raster = raster
        self.shape, self.dtype, self.ndim = raster.layout.shape, raster.layout.dtype, len(raster.layout.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        box, inside = zip(*map(_bounds, key, self.shape), strict=True)
        return self._read(box)[inside]

    def _read(self, box: tuple[slice, ...]) -> NDArray[Any]:
        layout = self._raster.layout
        shape = tuple(part.stop - part.start for part in box)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        parts = dict(zip(layout.axes, box, strict=True))
        wanted = np.zeros(1, int)
        for axis, side in zip(layout.slice_axes, layout.slice_shape, strict=True):
            wanted = np.add.outer(wanted * side, np.arange(parts[axis].start, parts[axis].stop)).ravel()
        # A gap between slices is read across where that saves decoding a chunk twice.
        breaks = (np.diff(wanted) > 1) & (np.diff(wanted // self._raster.chunks[2]) > 0)
        runs = []
        with one_blas_thread():
            for run in np.split(wanted, np.flatnonzero(breaks) + 1):
                window = Window(parts["Y"], parts["X"], slice(int(run[0]), int(run[-1]) + 1))
                tensor = self._raster.read(window)
                if tensor.shape[2] != len(run):
                    tensor = tensor[..., run - run[0]]
                runs.append(tensor)
        tensor = runs[0] if len(runs) == 1 else np.concatenate(runs, axis=2)
        array = Layout(shape, layout.axes, layout.dtype).from_tensor(tensor)
        return array if array.flags.writeable else array.copy()


def _bounds(index: Any, side: int) -> tuple[slice, Any]:
    """The range that an index touches, and the index within that range."""
    if isinstance(index, slice):
        picked = range(*index.indices(side))
        if not picked:
            return slice(0, 0), slice(None)
        low, high = sorted((picked[0], picked[-1]))
        return slice(low, high + 1), slice(None, None, picked.step)
    places = np.asarray(index, int) % side
    low, high = (int(places.min()), int(places.max())) if places.size else (0, -1)
    return slice(low, high + 1), places - low


def lazy_chunks(raster: Raster, samples: int | None = None) -> tuple[int, ...]:
    """In the raster's own axis order."""
    layout = raster.layout
    shape = layout.tensor_shape
    large = min(math.prod(shape) // MANY_CHUNKS, LARGE_CHUNK_BYTES // layout.dtype.itemsize)
    tile = choose_tile(
        shape, raster.chunks, raster.chunks, max(samples or CHUNK_SAMPLES, large), lambda tile: True
    )
    return array_shape(layout, tile)


def lazy_name(label: str, *identity: object) -> str:
    """Name a Dask array. The repr of `identity` must settle its values, as Dask trusts a name to."""
    token = hashlib.sha256(ascii((VERSION, label, identity)).encode()).hexdigest()[:32]
    return f"stpdask-{label}-{token}"


def labelled(array: "Array", label: str) -> "Array":
    """Return the array under a name that says what it is, and not what was last done to it."""
    if array.name.startswith(f"stpdask-{label}-"):
        return array
    named: Array = array.map_blocks(np.asarray, meta=array._meta, name=lazy_name(label, array.name))
    return named


def lazy_array(
    raster: Raster,
    samples: int | None = None,
    chunks: Any = None,
    *,
    label: str = "pixels",
    identity: object = None,
    has_factors: bool = True,
) -> "Array":
    """The raster in its own shape and axis order. A slice of it reads only the samples it covers.

    `label` is the word that the dashboard shows. `identity` tells the raster from all others with that
    label; without one, the array has a new name each time. Without `has_factors`, none are sought in it
    to send to a cluster.
    """
    import dask.array as da

    from stpdask.passes.scattered import with_factors_scattered

    raise_mapping_threshold()
    layout = raster.layout
    meta = np.empty((0,) * len(layout.shape), layout.dtype)
    if chunks is None:
        chunks = lazy_chunks(raster, samples)
    # The name must follow the chunks themselves, and 'auto' depends on Dask's configuration.
    chunks = da.core.normalize_chunks(chunks, layout.shape, dtype=layout.dtype)
    name = lazy_name(label, identity or secrets.token_hex(16), chunks)
    array = da.from_array(Indexable(raster), chunks=chunks, name=name, meta=meta)
    if has_factors and identity and not raster.locations:
        return with_factors_scattered(array)
    return array
