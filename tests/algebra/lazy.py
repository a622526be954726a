"""Ways to watch what a lazy array does."""

import tracemalloc

import dask
import dask.array as da
import numpy as np


def forbid(*arguments, **options):
    raise AssertionError("something was computed")


def chunks_of(size):
    return dask.config.set({"array.chunk-size": size})


class Source:
    """Makes each window when it is asked for, and counts the samples."""

    def __init__(self, shape):
        self.shape, self.ndim, self.dtype = shape, len(shape), np.dtype(float)
        self.windows = []

    def __getitem__(self, window):
        axes = np.ix_(*(np.arange(side)[span] for side, span in zip(self.shape, window, strict=True)))
        values = sum(np.cos(axis) for axis in axes)
        self.windows.append(values.size)
        return values

    def lazy(self, chunks):
        return da.from_array(self, chunks, name=False, meta=np.empty((0,) * self.ndim, self.dtype))

    @property
    def reads(self):
        return sum(self.windows) / np.prod(self.shape)


def peak_bytes(*arrays):
    """Two threads, since an idle one is what would start the second read too soon."""
    tracemalloc.start()
    try:
        dask.compute(*arrays, scheduler="threads", num_workers=2)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
