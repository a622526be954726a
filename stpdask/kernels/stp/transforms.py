"""The transform along mode 3, in real arithmetic.

A transformed slice is a *plane*. For real input the DFT keeps only half of them, as the rest are their
conjugates. Planes are laid out as real *channels*: one for a real plane, two (real, imaginary) otherwise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.blocks import CACHE_SAMPLES

MATRIX_SLICES = 128
"""Up to this many slices, one matrix product is faster than a fast transform."""
OVER_AXES = {"dftn": "dft", "dctn": "dct"}
"""The transforms along every axis after the second, and what each is where there is only one."""


class Batch(NamedTuple):
    """Consecutive planes that are all real or all complex."""

    planes: slice
    channels: slice
    parts: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.planes.stop - self.planes.start)


class OverAxes(str):
    """The name 'dftn' or 'dctn', with the lengths of the axes that were flattened into mode 3.

    The name alone would not say how to transform a tensor of order 3.
    """

    lengths: tuple[int, ...]

    def __new__(cls, name: str, lengths: tuple[int, ...] = ()) -> Self:
        self = super().__new__(cls, name)
        self.lengths = lengths
        return self


@dataclass(frozen=True)
class Spectrum:
    """Which planes a transform gives. Only the properties that are arrays grow with the slices."""

    kind: str
    lengths: tuple[int, ...]
    """Of the axes that mode 3 is transformed along: one, unless the kind is 'dftn' or 'dctn'."""
    complex_input: bool

    @classmethod
    def of(cls, kind: str, slice_shape: tuple[int, ...], complex_input: bool) -> Self:
        """Return the spectrum of an array whose axes after rows and columns have these lengths."""
        if kind in OVER_AXES and len(slice_shape) > 1:
            return cls(kind, slice_shape, complex_input)
        return cls(OVER_AXES.get(kind, kind), (math.prod(slice_shape),), complex_input)

    @property
    def slices(self) -> int:
        return math.prod(self.lengths)

    @property
    def fourier(self) -> bool:
        return self.kind in ("dft", "dftn")

    @property
    def halved(self) -> bool:
        return self.fourier and not self.complex_input

    @property
    def has_matrix(self) -> bool:
        """Whether the transform is a matrix that must be kept with the factors."""
        return self.kind in ("pca", "matrix")

    @property
    def planes(self) -> int:
        if not self.halved:
            return self.slices
        # Along each axis, frequency 0 is its own negative, and so is the middle of an even length.
        real = math.prod(2 - length % 2 for length in self.lengths)
        return (self.slices + real) // 2

    @property
    def channels(self) -> int:
        return 2 * self.slices if self.complex_input else self.slices

    @property
    def most_parts(self) -> int:
        """2 if any plane is complex, else 1."""
        return 2 if self.channels > self.planes else 1

    @cached_property
    def mirrors(self) -> NDArray[np.intp]:
        """For each transformed slice, the one that is its conjugate; itself where none is left out."""
        index = np.arange(self.slices)
        if not self.halved:
            return index
        return np.roll(np.flip(index.reshape(self.lengths)), 1, tuple(range(len(self.lengths)))).ravel()

    @cached_property
    def conjugated(self) -> NDArray[np.bool_]:
        """Whether each transformed slice is the conjugate of its plane, and not the plane itself."""
        return self.mirrors < np.arange(self.slices)

    @cached_property
    def slice_of_plane(self) -> NDArray[np.intp]:
        return np.flatnonzero(~self.conjugated)

    @cached_property
    def plane_of_slice(self) -> NDArray[np.intp]:
        return np.searchsorted(self.slice_of_plane, np.minimum(np.arange(self.slices), self.mirrors))

    @cached_property
    def copies(self) -> NDArray[np.intp]:
        """How many of the l transformed slices each plane stands for."""
        return np.bincount(self.plane_of_slice)

    @cached_property
    def parts(self) -> NDArray[np.intp]:
        """Channels in each plane."""
        return self.copies * (1 + self.complex_input)

    @cached_property
    def offsets(self) -> NDArray[np.intp]:
        """The first channel of each plane, and lastly their number."""
        return np.concatenate([[0], np.cumsum(self.parts)])

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """Parseval's identity: ‖A‖² = Σ weight·‖plane‖². The DFT is unnormalised, as in the paper."""
        scale = self.slices if self.fourier else 1
        return self.copies / scale

    @cached_property
    def _edges(self) -> list[int]:
        """The planes that are real after a complex one, or complex after a real one."""
        return (np.flatnonzero(np.diff(self.parts)) + 1).tolist()

    def batches(self, channel_samples: int = 0, planes: range | None = None) -> Iterator[Batch]:
        """Yield batches that cover these planes, each small enough for the cache."""
        if planes is None:
            planes = range(self.planes)
        most = self.planes
        if channel_samples:
            most = max(1, CACHE_SAMPLES // (2 * channel_samples))
        start = planes.start
        while start < planes.stop:
            stop = min(planes.stop, start + most, *(edge for edge in self._edges if edge > start))
            channels = slice(int(self.offsets[start]), int(self.offsets[stop]))
            yield Batch(slice(start, stop), channels, int(self.parts[start]))
            start = stop

    def pack(self, planes: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Lay out (planes, ...) as real (channels, ...)."""
        if out is None:
            out = np.empty((self.channels, *planes.shape[1:]), planes.real.dtype)
        for batch in self.batches():
            out[batch.channels][:: batch.parts] = planes[batch.planes].real
            if batch.parts == 2:
                out[batch.channels][1::2] = planes[batch.planes].imag
        return out

    def unpack(self, channels: NDArray[Any]) -> NDArray[Any]:
        """Undo `pack`."""
        if self.channels == self.planes:
            return channels
        out = np.zeros((self.planes, *channels.shape[1:]), np.result_type(channels, np.complex64))
        for batch in self.batches():
            out[batch.planes].real = channels[batch.channels][:: batch.parts]
            if batch.parts == 2:
                out[batch.planes].imag = channels[batch.channels][1::2]
        return out


class Transform:
    """The DFT or the orthonormal DCT-II along one axis or several, the identity, or a unitary `matrix`."""

    def __init__(self, spectrum: Spectrum, dtype: Any, matrix: NDArray[Any] | None = None) -> None:
        self.spectrum = spectrum
        self.dtype = np.dtype(dtype)
        """The real dtype of the channels."""
        self.matrix = matrix
        self._tubes = np.result_type(dtype, np.complex64) if spectrum.complex_input else self.dtype
        self._dense = not spectrum.complex_input and (spectrum.slices <= MATRIX_SLICES or matrix is not None)

    def forward(self, tubes: NDArray[Any]) -> NDArray[Any]:
        """Transform (l, p, N) of any dtype to (channels, p, N)."""
        if self._dense and len(tubes) == 1 and self.matrix is None:
            return tubes.astype(self.dtype)
        out = np.empty((self.spectrum.channels, *tubes.shape[1:]), self.dtype)
        if self._dense:
            _mix(self._matrices[0], tubes, out)
        else:
            for source, into in self._pieces(tubes, out):
                self.spectrum.pack(self._fast(source.astype(self._tubes), inverse=False), into)
        return out

    def inverse(self, channels: NDArray[Any], slices: slice = slice(None)) -> NDArray[Any]:
        """Transform (channels, p, N) back to these slices of (l, p, N)."""
        out = np.empty((len(range(self.spectrum.slices)[slices]), *channels.shape[1:]), self._tubes)
        if self._dense:
            _mix(self._matrices[1][slices, self._used], channels[self._used], out)
        else:
            for source, into in self._pieces(channels, out):
                into[...] = self._fast(self.spectrum.unpack(source), inverse=True)[slices]
        return out

    def of_blocks(self, tubes: NDArray[Any]) -> NDArray[Any]:
        """Transform real (N, l, p) to (N, channels, p), by any transform but the DFT."""
        if self._dense:
            return self._matrices[0] @ tubes
        return self._function(inverse=False)(tubes, axis=1)

    def _pieces(self, *arrays: NDArray[Any]) -> Iterator[list[NDArray[Any]]]:
        flat = [array.reshape(len(array), -1) for array in arrays]
        # An odd multiple of 16: a power of two as a stride would thrash the cache.
        width = (max(128, CACHE_SAMPLES // 2 // len(flat[0])) // 16 | 1) * 16
        for start in range(0, flat[0].shape[1], width):
            yield [array[:, start : start + width] for array in flat]

    @cached_property
    def _used(self) -> slice:
        """The channels up to the matrix's last row that is not zero.

        A stored PCA has zeros for the planes that were dropped. They are the last, and may be nearly all.
        """
        if self.matrix is None:
            return slice(None)
        return slice(0, int(np.flatnonzero(self.matrix.any(axis=1)).max(initial=0)) + 1)

    @cached_property
    def _matrices(self) -> tuple[NDArray[Any], NDArray[Any]]:
        spectrum = self.spectrum
        matrix = self.matrix if self.matrix is not None else _dense_matrix(spectrum)
        inverse = matrix.T * np.repeat(spectrum.weights, spectrum.parts)
        return np.ascontiguousarray(matrix, self.dtype), np.ascontiguousarray(inverse, self.dtype)

    def _fast(self, columns: NDArray[Any], inverse: bool) -> NDArray[Any]:
        """Transform the tube in each column."""
        if self.matrix is not None:
            matrix = self.matrix.conj().T if inverse else self.matrix
            return matrix.astype(self._tubes, copy=False) @ columns
        if self.spectrum.kind in OVER_AXES:
            return _along_axes(self.spectrum, columns, inverse)
        function = self._function(inverse)
        # SciPy's result is in C order, so this keeps the order that the input has in memory.
        if columns.flags.f_contiguous:
            return function(columns.T).T
        return function(columns, axis=0)

    def _function(self, inverse: bool) -> Callable[..., NDArray[Any]]:
        if self.spectrum.kind == "identity":
            return lambda tubes, axis=-1: tubes
        if self.spectrum.kind == "dct":
            return partial(scipy_transform("dct", inverse), norm="ortho")
        if self.spectrum.halved:
            return partial(scipy_transform("rfft", inverse), n=self.spectrum.slices)
        return scipy_transform("fft", inverse)


def scipy_transform(name: str, inverse: bool) -> Callable[..., Any]:
    """Return the function of `scipy.fft` with this name, or its inverse. SciPy is imported only now."""
    import scipy.fft

    if inverse:
        name = f"i{name}"
    return getattr(scipy.fft, name)


def _along_axes(spectrum: Spectrum, columns: NDArray[Any], inverse: bool) -> NDArray[Any]:
    """Apply the higher-order T-SVD's transform to the tube in each column: slices to planes, or back."""
    if inverse and spectrum.halved:
        columns = columns[spectrum.plane_of_slice]
        np.conjugate(columns, out=columns, where=spectrum.conjugated[:, None])
    if spectrum.fourier:
        function = scipy_transform("fftn", inverse)
    else:
        function = partial(scipy_transform("dctn", inverse), norm="ortho")
    unfolded = columns.reshape(*spectrum.lengths, -1)
    result = function(unfolded, axes=range(len(spectrum.lengths))).reshape(columns.shape)
    if not spectrum.halved:
        return np.asarray(result)
    if inverse:
        return np.asarray(result.real)
    return np.asarray(result[spectrum.slice_of_plane])


def radices(length: int) -> list[int]:
    """Return the stages of an FFT: fours, then primes.

    >>> radices(2000), radices(362)
    ([4, 4, 5, 5, 5], [2, 181])
    """
    found: list[int] = []
    for radix in (4, *range(2, math.isqrt(length) + 1)):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    if length > 1:
        found.append(length)
    return found


def _mix(matrix: NDArray[Any], source: NDArray[Any], out: NDArray[Any]) -> None:
    """out = matrix·source along the first axis."""
    if matrix.size <= 64 and source.shape[2] >= 64:
        # One call for many small products, which BLAS does without packing: twice as fast as one large one.
        np.matmul(matrix, source.astype(matrix.dtype, copy=False).swapaxes(0, 1), out=out.swapaxes(0, 1))
        return
    flat, into = source.reshape(len(source), -1), out.reshape(len(out), -1)
    width = max(1024, CACHE_SAMPLES // len(flat))
    for part in (slice(start, start + width) for start in range(0, flat.shape[1], width)):
        np.matmul(matrix, flat[:, part].astype(matrix.dtype, copy=False), out=into[:, part])


def _dense_matrix(spectrum: Spectrum) -> NDArray[np.float64]:
    """Return the real matrix that takes a real tube to its channels."""
    size = spectrum.slices
    if spectrum.kind == "dft":
        return spectrum.pack(np.fft.rfft(np.eye(size), axis=0))
    if spectrum.kind in OVER_AXES:
        return spectrum.pack(_along_axes(spectrum, np.eye(size), inverse=False))
    if spectrum.kind == "identity":
        return np.eye(size)
    index = np.arange(size)
    scale = np.sqrt(np.where(index == 0, 1, 2) / size)
    return np.asarray(scale[:, None] * np.cos(np.pi * np.outer(index, index + 0.5) / size))
