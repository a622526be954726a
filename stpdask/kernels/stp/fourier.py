"""The DFT of real tubes, `WIDTH` of them at once, as the channels of `transforms.Spectrum`.

An FFT library takes a stack's tubes a few at a time, across the cache lines, and is three times slower. Here
each pair of tubes is one complex tube in a lane of its own, and is decimated in frequency, in place.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper
from stpdask.kernels.jit.vectors import LANES, add_product, read, repeat, write
from stpdask.kernels.stp.transforms import radices

WIDTH = 2 * LANES


class FourierPlan(NamedTuple):
    radices: NDArray[np.intp]
    roots: NDArray[Any]
    """Cosine and sine of -2πk / l."""
    places: NDArray[np.intp]
    """Where the last stage leaves each frequency."""


def plan_fourier(length: int, dtype: Any) -> FourierPlan:
    angles, factors = -2 * np.pi * np.arange(length) / length, radices(length)
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return FourierPlan(np.array(factors, np.int64), roots, np.arange(length).reshape(factors).T.ravel())


@helper
def _get(z: Any, row: int) -> Any:
    return read(z, row * WIDTH, z), read(z, row * WIDTH + LANES, z)


@helper
def _put(z: Any, row: int, value: Any) -> None:
    write(z, row * WIDTH, value[0])
    write(z, row * WIDTH + LANES, value[1])


@helper
def _pair(a: Any, b: Any) -> Any:
    """Return a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def _crossed(a: Any, b: Any) -> Any:
    """Return a + ib and a - ib."""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@helper
def _turned(value: Any, roots: Any, index: int) -> Any:
    (real, imag), cos, sin = (
        value,
        repeat(roots[np.uintp(index), 0], roots),
        repeat(roots[np.uintp(index), 1], roots),
    )
    return real * cos - imag * sin, add_product(imag * cos, real, sin)


@helper
def _even_butterfly(z: Any, radix: int, row: int, gap: int, roots: Any, turn: int) -> None:
    even, odd = _pair(_get(z, row), _get(z, row + radix // 2 * gap))
    if radix == 4:
        later_even, later_odd = _pair(_get(z, row + gap), _get(z, row + 3 * gap))
        (even, second), (third, odd) = _pair(even, later_even), _crossed(odd, later_odd)
        _put(z, row + 2 * gap, _turned(second, roots, 2 * turn))
        _put(z, row + 3 * gap, _turned(third, roots, 3 * turn))
    _put(z, row, even)
    _put(z, row + gap, _turned(odd, roots, turn))


@helper
def _odd_butterfly(z: Any, radix: int, row: int, gap: int, roots: Any, turn: int, unit: int) -> None:
    """Do a butterfly of odd radix.

    Outputs k and radix - k share their cosine and sine sums. Those of the inputs go after z's own rows.
    """
    first = whole = _get(z, row)
    spare, half = len(roots), radix // 2
    for j in range(1, half + 1):
        both, apart = _pair(_get(z, row + j * gap), _get(z, row + (radix - j) * gap))
        _put(z, spare + j, both)
        _put(z, spare + half + j, apart)
        whole = _pair(whole, both)[0]
    _put(z, row, whole)
    for k in range(1, half + 1):
        cosines, sines, index = first, (repeat(0, z), repeat(0, z)), 0
        for j in range(1, half + 1):
            index += k * unit - (spare if index + k * unit >= spare else 0)
            cos, sin = repeat(roots[np.uintp(index), 0], z), repeat(roots[np.uintp(index), 1], z)
            both, apart = _get(z, spare + j), _get(z, spare + half + j)
            cosines = add_product(cosines[0], both[0], cos), add_product(cosines[1], both[1], cos)
            sines = add_product(sines[0], apart[0], sin), add_product(sines[1], apart[1], sin)
        low, high = _crossed(cosines, sines)
        _put(z, row + k * gap, _turned(low, roots, k * turn))
        _put(z, row + (radix - k) * gap, _turned(high, roots, (radix - k) * turn))


@helper
def _transform(z: Any, factors: Any, roots: Any) -> None:
    length = span = len(roots)
    for radix in factors:
        gap, unit, stride = span // radix, length // radix, length // span
        for start in range(0, length, span):
            for offset in range(gap):
                if radix % 2:
                    _odd_butterfly(z, radix, start + offset, gap, roots, offset * stride, unit)
                else:
                    _even_butterfly(z, radix, start + offset, gap, roots, offset * stride)
        span = gap


@helper
def real_dft(x: Any, plan: Any, z: Any) -> None:
    """Transform (l, a multiple of `WIDTH`) in place. `z` is room for (l + the largest radix, `WIDTH`)."""
    (factors, roots, places), (length, pitch) = plan, x.shape
    for column in range(0, pitch, WIDTH):
        for row in range(length):
            _put(z, row, (read(x, row * pitch + column, x), read(x, row * pitch + column + LANES, x)))
        _transform(z, factors, roots)
        for k in range(length // 2 + 1):
            # Z(k) = A(k) + iB(k), and the conjugate of Z(l - k) is A(k) - iB(k).
            own, mirror = _get(z, places[k]), _get(z, places[length - k if k else 0])
            at = max(2 * k - 1, 0) * pitch + column
            write(x, at, (own[0] + mirror[0]) * 0.5)
            write(x, at + LANES, (own[1] + mirror[1]) * 0.5)
            if 0 < 2 * k < length:
                write(x, at + pitch, (own[1] - mirror[1]) * 0.5)
                write(x, at + pitch + LANES, (mirror[0] - own[0]) * 0.5)
