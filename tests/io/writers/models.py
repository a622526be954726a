"""A model that decodes to a known array, and records what it is asked for."""

import numpy as np

from stpdask.base.raster import Layout
from stpdask.kernels.samples.holes import find_holes
from stpdask.store.arrays import MemoryArrays
from stpdask.store.manifest import Manifest
from stpdask.store.model import HOLES, Model
from tests.meaning import stating


class KnownModel(Model):
    """Its padding and the fill of its holes are absurd, so a mean that takes them in is plainly wrong."""

    def __init__(self, array, axes, block=(4, 4), chunks=(32, 32, None), settings=None, **metadata):
        layout = Layout(array.shape, axes, array.dtype)
        figures = {"model_error": 0.0, "cr": None}
        manifest = Manifest(
            "known", (), layout, stating(**metadata), {}, figures, {"settings": settings or {}}
        )
        super().__init__("known.stp.zarr", manifest, MemoryArrays())
        self.block = block
        self.chunks = (*chunks[:2], chunks[2] or layout.tensor_shape[2])
        self.calls = []
        tensor = layout.to_tensor(array)
        values = tensor.astype(np.result_type(tensor, np.float64))
        if (codes := find_holes(tensor, self.metadata)) is not None:
            self.arrays.put(HOLES, codes)
            values[codes != 0] = 1e4
        self._values = np.pad(values, ((0, block[0]), (0, block[1]), (0, 0)), constant_values=-1e4)

    def decode(self, window, step=(1, 1), shrink=1):
        self.calls.append((window, step, shrink))
        spans = []
        for part, size, side in zip(window, step, self.block, strict=False):
            assert side % size == 0 and part.start % size == 0
            spans.append(slice(part.start, -(-part.stop // size) * size))
        values = self._values[*spans, window.slices]
        return values.reshape(len(values) // step[0], step[0], -1, step[1], values.shape[2]).mean((1, 3))

    def decoded_samples(self):
        return sum(int(np.prod(window.shape)) for window, _, _ in self.calls)


def noise(shape, dtype="uint8", seed=0):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind in "ui":
        info = np.iinfo(dtype)
        return rng.integers(max(info.min, -(2**40)), min(info.max, 2**40), shape, dtype, endpoint=True)
    return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype.kind == "c" else 0)).astype(dtype)


def smooth(shape, seed=0):
    """Waves between 0 and 1 over the first two axes."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape)[:2]
    phase = rng.random(shape[2:]) * 6
    return 0.5 + 0.25 * np.sin(y / 9 + phase) + 0.2 * np.cos(x / 13 - phase) * np.sin(y / 31)


def box_means(tensor, size, valid=None):
    """The slow, obvious downsampling. NaN where a cell has no valid sample."""
    valid = np.ones(tensor.shape, bool) if valid is None else valid
    rows, columns = (range(0, side, size) for side in tensor.shape[:2])
    out = np.full((len(rows), len(columns), tensor.shape[2]), np.nan, np.result_type(tensor, float))
    for i, top in enumerate(rows):
        for j, left in enumerate(columns):
            cell = np.s_[top : top + size, left : left + size]
            count = valid[cell].sum((0, 1))
            total = np.where(valid[cell], tensor[cell], 0).sum((0, 1), dtype=out.dtype)
            out[i, j, count > 0] = total[count > 0] / count[count > 0]
    return out
