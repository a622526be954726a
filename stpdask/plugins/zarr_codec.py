"""The coder of `compress` as a codec of Zarr v3 arrays. Zarr finds it through an entry point."""

import asyncio
import math
from copy import copy
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from zarr.abc.codec import ArrayBytesCodec

from stpdask.base.errors import InputError, warn_caller
from stpdask.plugins.zarr_filters import BIT_ROUND, filters_before, is_building_metadata

NAME = "stpdask"


@dataclass(frozen=True, kw_only=True)
class ZarrCodec(ArrayBytesCodec):
    """An array-to-bytes codec that keeps a bound or a PSNR in every chunk, or keeps chunks exactly.

    NaN, infinities and an array's fill value, unless that is 0, come back exactly. Appending keeps the bound.
    Changing a part of a chunk that was written whole can move its other samples by the bound once more.
    Behind a filter that changes numbers, only `lossless` is written, and behind `BitRound` nothing is.

    Parameters
    ----------
    max_abs_error : float, optional
        No sample is further off, in stored numbers.
    psnr, data_range : float, optional
        Every chunk has this PSNR against this range. They may stand beside `max_abs_error`.
    lossless : bool
        Keep every chunk to the bit.
    nodata : number, optional
        One more value that must come back exactly, such as the ``_FillValue`` that xarray writes.

    Notes
    -----
    Each chunk stands alone, is decoded and measured before it is stored, and has a checksum. The codec works
    inside shards and under Dask. The padding of a chunk at the array's edge counts in no error. A value far
    outside all the rest of its chunk comes back exactly.

    The last two axes of a chunk are its rows and columns, unless the last has at most four entries, which are
    then colours. Chunks of a million samples or more, with at least 64 rows and columns, compress best.

    Zarr appends by decoding a chunk and coding it all again. So a chunk that is only partly filled is rounded
    to a fixed grid of about twice the bound, on which its samples stay in every later write. On smooth data
    that takes up to several times as many bytes. It also applies to a chunk at the array's edge, and to one
    with whole slices of the fill value, since those look as if they may be appended to. After n changes to
    part of a chunk that was written whole, its other samples may be n + 1 bounds from the original.

    A refusal behind a filter comes with the first write. `Transpose` only moves samples, and works with every
    setting. An array that an earlier release wrote behind `BitRound` is read with a warning.

    Examples
    --------
    >>> import numpy as np, stpdask, zarr
    >>> field = np.sin(np.arange(60_000).reshape(6, 100, 100) / 300)
    >>> codec = stpdask.ZarrCodec(max_abs_error=0.001)
    >>> array = zarr.create_array("field.zarr", data=field, chunks=(6, 50, 50), serializer=codec)
    >>> bool(np.abs(array[:] - field).max() <= 0.001)
    True
    """

    is_fixed_size = False

    max_abs_error: float | None = None
    psnr: float | None = None
    data_range: float | None = None
    lossless: bool = False
    nodata: float | None = None
    _filters: tuple[str, ...] = field(default=(), init=False, repr=False)
    """The names of the filters before it in its array that change numbers."""

    def __post_init__(self) -> None:
        for name in ("max_abs_error", "psnr", "data_range", "nodata"):
            value = getattr(self, name)
            if value is None:
                continue
            if isinstance(value, np.generic):
                value = value.item()
            if type(value) not in (int, float) or not abs(value) < 1e308:
                raise InputError(f"ZarrCodec: {name} must be a finite number")
            if name != "nodata" and (value < 0 or (value == 0 and name != "max_abs_error")):
                raise InputError(f"ZarrCodec: {name} must be positive")
            object.__setattr__(self, name, value)
        if (self.psnr is None) != (self.data_range is None):
            raise InputError("ZarrCodec: psnr and data_range go together, as a chunk cannot know the range")
        has_target = self.max_abs_error is not None or bool(self.psnr)
        if type(self.lossless) is not bool or self.lossless == has_target:
            raise InputError("ZarrCodec: give max_abs_error, or psnr with data_range, or else lossless=True")

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        try:
            settings = dict(data.get("configuration", {}))
            filters = tuple(map(str, settings.pop("behind", ())))
            return cls(**settings)._behind(filters)
        except TypeError:
            raise InputError(
                "ZarrCodec: the array has settings that it does not know; upgrade stpdask"
            ) from None

    def to_dict(self) -> dict[str, Any]:
        given = {
            name: value for name, value in asdict(self).items() if value is not None and value is not False
        }
        if given.pop("_filters"):  # a shard's codecs reach a worker in this form alone
            given["behind"] = list(self._filters)
        return {"name": NAME, "configuration": given}

    def evolve_from_array_spec(self, array_spec: Any) -> Self:
        filters = filters_before(self, self._dtype(array_spec))
        if is_building_metadata():
            return self._behind(filters)
        return self._behind(self._filters or filters)

    def _behind(self, filters: tuple[str, ...]) -> Self:
        codec = copy(self)
        object.__setattr__(codec, "_filters", filters)
        return codec

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a coded chunk depends on its values")

    def _dtype(self, spec: Any) -> np.dtype[Any]:
        dtype: np.dtype[Any] = spec.dtype.to_native_dtype().newbyteorder("=")
        if dtype.kind not in "buifc":
            raise InputError(f"ZarrCodec stores numbers, and the array has the dtype {dtype}")
        return dtype

    def _check_filtered(self, chunk: NDArray[Any], spec: Any) -> None:
        """Refuse a chunk that a filter has changed, so that it would not come back as promised.

        This waits until a chunk is written, since arrays that exist already must still open.
        """
        names = " and ".join(self._filters) or "a filter"
        if chunk.dtype.newbyteorder("=") != self._dtype(spec) or chunk.size != math.prod(spec.shape):
            raise InputError(f"ZarrCodec cannot follow {names}, which hands it other numbers; leave that out")
        reshaped = chunk.ndim > 0 and chunk.shape != (spec.shape or (1,))
        if not self.lossless and (self._filters or reshaped):
            raise InputError(
                f"ZarrCodec cannot keep a bound behind {names}, which changes the numbers; "
                "leave that out, or give lossless=True"
            )

    def _unfiltered(self, chunk: NDArray[Any]) -> NDArray[Any]:
        """Return what the filters expect, of a chunk that an earlier release should have refused."""
        rounds_bits = BIT_ROUND in self._filters
        if rounds_bits or (self._filters and not self.lossless):
            names = " and ".join(self._filters)
            warn_caller(f"ZarrCodec wrote this array behind {names}, so its bound may not hold")
        if rounds_bits:
            return np.rint(chunk).astype(f"i{chunk.itemsize}").view(chunk.dtype)
        return chunk

    def _kept_values(self, dtype: np.dtype[Any], fill: Any) -> list[Any]:
        """Return the values that must come back exactly: `nodata`, and a fill value other than 0."""
        from stpdask.kernels.samples.pixels import limits

        if dtype.kind in "bc":
            return []
        low, high = limits(dtype)
        wanted = [value for value in (self.nodata, fill or None) if value is not None]
        held = [dtype.type(value).item() for value in wanted if low <= value <= high]
        return list(dict.fromkeys(held))

    def _sample_bound(self) -> float:
        """Return how far any one sample may be off."""
        if self.lossless:
            return 0
        if self.max_abs_error is None:
            return math.inf
        return self.max_abs_error

    def _rms_bound(self) -> float:
        """Return the root-mean-square error that gives the PSNR."""
        if self.psnr and self.data_range:
            return self.data_range * 10 ** (-self.psnr / 20)
        return math.inf

    def _encode_sync(self, chunk_array: Any, chunk_spec: Any) -> Any:
        from stpdask.cluster.blas import one_blas_thread
        from stpdask.kernels.coding import encode_chunk
        from stpdask.plan.compress import coded_tile

        dtype = self._dtype(chunk_spec)
        fill = chunk_spec.fill_value
        kept = self._kept_values(dtype, fill)
        chunk = chunk_array.as_numpy_array()
        self._check_filtered(chunk, chunk_spec)
        chunk = np.asarray(chunk, dtype)
        with one_blas_thread():
            data = encode_chunk(chunk, fill, kept, self._sample_bound(), self._rms_bound(), coded_tile)
        return chunk_spec.prototype.buffer.from_bytes(data)

    def _decode_sync(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        from stpdask.kernels.coding import decode_chunk
        from stpdask.store.stream import MAX_TILE_SAMPLES

        described = (chunk_spec.shape, self._dtype(chunk_spec), chunk_spec.fill_value)
        try:
            chunk = decode_chunk(chunk_bytes.to_bytes(), *described, MAX_TILE_SAMPLES)
        except ValueError as error:
            raise InputError(f"a chunk cannot be decoded: {error}; restore the array from a copy") from None
        return chunk_spec.prototype.nd_buffer.from_numpy_array(self._unfiltered(chunk))

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._encode_sync, chunk_array, chunk_spec)

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._decode_sync, chunk_bytes, chunk_spec)
