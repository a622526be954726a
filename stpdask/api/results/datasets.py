"""A store as a lazy xarray Dataset, labelled as its NetCDF output is. Importing this loads xarray."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from stpdask.base.errors import warn_caller
from stpdask.base.raster import Raster, Window
from stpdask.io.writers.cf import STORED_NUMBERS, cf_variables
from stpdask.passes.lazy import Indexable, lazy_array, lazy_chunks, lazy_name
from stpdask.passes.scattered import with_factors_scattered
from stpdask.store.model import Model
from stpdask.store.unpacked import Unpacked, needs_unpacking, unpacking_warnings


class _Blanked(Raster):
    """NaN where the mask hides a sample, since xarray has no masks."""

    def __init__(self, model: Raster) -> None:
        self._model, self.name, self.chunks = model, model.name, model.chunks
        self.layout = replace(model.layout, dtype=np.result_type(model.layout.dtype, np.float32))

    def read(self, window: Window) -> NDArray[Any]:
        pixels = self._model.read(window).astype(self.layout.dtype)
        if (mask := self._model.mask(window)) is not None:
            pixels[mask] = np.nan
        return pixels


class _Pixels(BackendArray):
    def __init__(self, raster: Raster) -> None:
        self._raster, self.shape, self.dtype = raster, raster.layout.shape, raster.layout.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        sparse = [not isinstance(index, int) and getattr(index, "step", 0) not in (None, 1) for index in key]
        if not any(sparse):
            return np.asarray(Indexable(self._raster)[key])
        # The box around a stride or a list may be far larger than memory, so go through it by chunks.
        box = tuple(slice(None) if later else index for index, later in zip(key, sparse, strict=True))
        pixels = lazy_array(self._raster)[box]
        for axis in np.flatnonzero(sparse):
            before = sum(not isinstance(index, int) for index in key[:axis])
            pixels = pixels[(*[slice(None)] * before, key[axis])]
        return np.asarray(pixels.compute(scheduler="threads"))


def dataset_of(model: Model, *, mask_and_scale: Any = True, **decoders: Any) -> xr.Dataset:
    """The keywords are those of `xarray.decode_cf`."""
    raster: Raster = model
    if mask_and_scale and needs_unpacking(model.metadata):
        raster = Unpacked(model)
        for text in unpacking_warnings(model.metadata):
            warn_caller(f"{model.name}: {text}")
    elif mask_and_scale and len(model.metadata.packings) > 1:
        warn_caller(f"{model.name}: {STORED_NUMBERS}")
    name, arrays, attributes = cf_variables(raster.layout, raster.metadata)
    if model.metadata.holes.masked and mask_and_scale:
        raster = _Blanked(raster)
    pixels = indexing.LazilyIndexedArray(_Pixels(raster))
    variables = {
        key: xr.Variable(one.dimensions, pixels if key == name else one.values, one.attributes)
        for key, one in arrays.items()
    }
    chunks = dict(zip(arrays[name].dimensions, lazy_chunks(raster), strict=True))
    variables[name].encoding["preferred_chunks"] = chunks
    return xr.decode_cf(xr.Dataset(variables, attrs=attributes), mask_and_scale=mask_and_scale, **decoders)


def data_array_of(model: Model) -> xr.DataArray:
    """The pixels of `dataset_of`, in Dask's chunks."""
    (array,) = (one for one in dataset_of(model).values() if "preferred_chunks" in one.encoding)
    name = lazy_name("xarray", model.fingerprint())
    chunked = array.variable.chunk(array.encoding["preferred_chunks"], name=name).data
    if not model.locations:
        chunked = with_factors_scattered(chunked)
    return array.copy(deep=False, data=chunked)
