"""The transform along mode 3, in real arithmetic.

A transformed slice is a *plane*. For real input the DFT keeps only half of them, as the rest are their
conjugates. Planes are laid out as real *channels*: one for a real plane, two (real, imaginary) otherwise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.blocks import CACHE_SAMPLES

MATRIX_SLICES = 128
"""Up to this many slices, one matrix product is faster than a fast transform."""


class Batch(NamedTuple):
    """Consecutive planes that are all real or all complex."""

    planes: slice
    channels: slice
    parts: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.planes.stop - self.planes.start)


@dataclass(frozen=True)
class Spectrum:
    """Which planes a transform gives."""

    kind: str
    slices: int
    complex_input: bool

    @property
    def halved(self) -> bool:
        return self.kind == "dft" and not self.complex_input

    @property
    def has_matrix(self) -> bool:
        """Whether the transform is a matrix that must be kept with the factors."""
        return self.kind in ("pca", "matrix")

    @property
    def planes(self) -> int:
        return self.slices // 2 + 1 if self.halved else self.slices

    @property
    def channels(self) -> int:
        return self.slices * (1 + self.complex_input)

    @cached_property
    def copies(self) -> NDArray[np.intp]:
        """How many of the l transformed slices each plane stands for."""
        return np.bincount(self.plane_of_slice)

    @cached_property
    def plane_of_slice(self) -> NDArray[np.intp]:
        index = np.arange(self.slices)
        return np.minimum(index, self.slices - index) if self.halved else index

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
        return self.copies / (self.slices if self.kind == "dft" else 1)

    def batches(self, channel_samples: int = 0, planes: range | None = None) -> Iterator[Batch]:
        """Batches that cover these planes, each small enough for the cache."""
        planes = range(self.planes) if planes is None else planes
        most = max(1, CACHE_SAMPLES // (2 * channel_samples)) if channel_samples else self.planes
        edges = (1, (self.slices + 1) // 2) if self.halved else ()
        start = planes.start
        while start < planes.stop:
            stop = min(planes.stop, start + most, *(edge for edge in edges if edge > start))
            channels = slice(int(self.offsets[start]), int(self.offsets[stop]))
            yield Batch(slice(start, stop), channels, int(self.parts[start]))
            start = stop

    def pack(self, planes: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """(planes, ...) as real (channels, ...)."""
        out = np.empty((self.channels, *planes.shape[1:]), planes.real.dtype) if out is None else out
        for batch in self.batches():
            out[batch.channels][:: batch.parts] = planes[batch.planes].real
            if batch.parts == 2:
                out[batch.channels][1::2] = planes[batch.planes].imag
        return out

    def unpack(self, channels: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `pack`."""
        if self.channels == self.planes:
            return channels
        out = np.zeros((self.planes, *channels.shape[1:]), np.result_type(channels, np.complex64))
        for batch in self.batches():
            out[batch.planes].real = channels[batch.channels][:: batch.parts]
            if batch.parts == 2:
                out[batch.planes].imag = channels[batch.channels][1::2]
        return out


class Transform:
    """The DFT, the orthonormal DCT-II, the identity, or a unitary `matrix` applied to every tube."""

    def __init__(self, spectrum: Spectrum, dtype: Any, matrix: NDArray[Any] | None = None) -> None:
        self.spectrum = spectrum
        self.dtype = np.dtype(dtype)
        """The real dtype of the channels."""
        self.matrix = matrix
        self._tubes = np.result_type(dtype, np.complex64) if spectrum.complex_input else self.dtype
        self._dense = not spectrum.complex_input and (spectrum.slices <= MATRIX_SLICES or matrix is not None)

    def forward(self, tubes: NDArray[Any]) -> NDArray[Any]:
        """(l, p, N) of any dtype to (channels, p, N)."""
        if self._dense and len(tubes) == 1 and self.matrix is None:
            return tubes.astype(self.dtype)
        out = np.empty((self.spectrum.channels, *tubes.shape[1:]), self.dtype)
        if self._dense:
            _mix(self._matrices[0], tubes, out)
        else:
            for source, into in self._pieces(tubes, out):
                self.spectrum.pack(self._fast(source.astype(self._tubes), False), into)
        return out

    def inverse(self, channels: NDArray[Any], slices: slice = slice(None)) -> NDArray[Any]:
        """(channels, p, N) to these slices of (l, p, N)."""
        out = np.empty((len(range(self.spectrum.slices)[slices]), *channels.shape[1:]), self._tubes)
        if self._dense:
            _mix(self._matrices[1][slices], channels, out)
        else:
            for source, into in self._pieces(channels, out):
                into[...] = self._fast(self.spectrum.unpack(source), True)[slices]
        return out

    def of_blocks(self, tubes: NDArray[Any]) -> NDArray[Any]:
        """Real (N, l, p) to (N, channels, p), by any transform but the DFT."""
        return self._matrices[0] @ tubes if self._dense else self._function(False)(tubes, axis=1)

    def _pieces(self, *arrays: NDArray[Any]) -> Iterator[list[NDArray[Any]]]:
        flat = [array.reshape(len(array), -1) for array in arrays]
        # An odd multiple of 16: a power of two as a stride would thrash the cache.
        width = (max(128, CACHE_SAMPLES // 2 // len(flat[0])) // 16 | 1) * 16
        for start in range(0, flat[0].shape[1], width):
            yield [array[:, start : start + width] for array in flat]

    @cached_property
    def _matrices(self) -> tuple[NDArray[Any], NDArray[Any]]:
        spectrum = self.spectrum
        matrix = self.matrix if self.matrix is not None else _dense_matrix(spectrum)
        inverse = matrix.T * np.repeat(spectrum.weights, spectrum.parts)
        return np.ascontiguousarray(matrix, self.dtype), np.ascontiguousarray(inverse, self.dtype)

    def _fast(self, columns: NDArray[Any], inverse: bool) -> NDArray[Any]:
        """A tube in each column."""
        if self.matrix is not None:
            return (self.matrix.conj().T if inverse else self.matrix).astype(
                self._tubes, copy=False
            ) @ columns
        function = self._function(inverse)
        # SciPy's result is in C order, so this keeps the order that the input has in memory.
        return function(columns.T).T if columns.flags.f_contiguous else function(columns, axis=0)

    def _function(self, inverse: bool) -> Callable[..., NDArray[Any]]:
        if self.spectrum.kind == "identity":
            return lambda tubes, axis=-1: tubes
        import scipy.fft

        if self.spectrum.kind == "dct":
            return partial(scipy.fft.idct if inverse else scipy.fft.dct, norm="ortho")
        if self.spectrum.halved:
            return partial(scipy.fft.irfft if inverse else scipy.fft.rfft, n=self.spectrum.slices)
        return partial(scipy.fft.ifft if inverse else scipy.fft.fft)


def radices(length: int) -> list[int]:
    """The stages of an FFT: fours, then primes.

    >>> radices(2000), radices(362)
    ([4, 4, 5, 5, 5], [2, 181])
    """
    found: list[int] = []
    for radix in (4, *range(2, math.isqrt(length) + 1)):
        while length % radix == 0:
            found, length = [*found, radix], length // radix
    return found + [length] * (length > 1)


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
    """The real matrix that takes a real tube to its channels."""
    size = spectrum.slices
    if spectrum.kind == "dft":
        return spectrum.pack(np.fft.rfft(np.eye(size), axis=0))
    if spectrum.kind == "identity":
        return np.eye(size)
    index = np.arange(size)
    scale = np.sqrt(np.where(index == 0, 1, 2) / size)
    return np.asarray(scale[:, None] * np.cos(np.pi * np.outer(index, index + 0.5) / size))
