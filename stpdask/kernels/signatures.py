"""Every kernel, with all the types that it is ever called with, so that it can be compiled ahead.

The tests fail if they make a kernel compile for types that are not listed here.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from stpdask.kernels.coding import (
    analysis,
    ans,
    labels,
    mixing,
    prediction,
    prices,
    residuals,
    streams,
    synthesis,
    terms,
)
from stpdask.kernels.jit.compiled import require_compiler
from stpdask.kernels.samples import planes


class Variant(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]

    def compile(self) -> None:
        """Load it from the cache, or else compile it and put it there."""
        self.kernel.compile(self.arguments)

    def folder(self) -> str | None:
        """Return where the cache has it, if it does."""
        return self.kernel.cache.folder_of(self.arguments)  # type: ignore[no-any-return]


def _by_axes(dtype: Any) -> list[Any]:
    """Return the type of a number, then those of arrays in C order with 1 to 5 axes."""
    number = numba.from_dtype(np.dtype(dtype))
    return [number, *(types.Array(number, axes, "C") for axes in range(1, 6))]


def _of(kernel: Any, *arguments: Any) -> Variant:
    return Variant(kernel, arguments)


def _tuple(*members: Any) -> Any:
    return types.Tuple(members)


f4, f8, i4, i8, u1, u4, b1 = map(_by_axes, ("f4", "f8", "i4", "i8", "u1", "u4", "bool"))
n, pair = i8[0], _tuple(i8[0], i8[0])
SMALL = ("u1", "i1", "u2", "i2")
REAL = (*SMALL, "u4", "i4", "u8", "i8", "f4", "f8")


def for_compress(dtype: np.dtype[Any], lossy: bool, integers: bool) -> list[Variant]:
    """Return those that coding such samples needs, about in the order of their first use.

    `integers` are needed for exact tiles, grids and corrections.
    """
    found = [*_norms(planes.plane_dtype(dtype))]
    if lossy:
        found += _terms(dtype if planes.is_small(dtype) else np.dtype("f4"))
    if integers:
        found += _integers()
    return found


def every() -> list[Variant]:
    require_compiler()
    found = [*_pictures(), *_labels(), *_first_coder(), *_decompose(), *_evaluate(), *_restore()]
    for name in REAL:
        found += for_compress(np.dtype(name), lossy=True, integers=True)
    return list(dict.fromkeys(found))


def _pictures() -> Iterator[Variant]:
    yield _of(planes._separate, n, n, u1[3])
    yield _of(planes._interleave, u1[3], n, n)


def _norms(dtype: np.dtype[Any]) -> Iterator[Variant]:
    if planes.is_small(dtype) or dtype in (np.float32, np.float64):
        own = _by_axes(dtype)
        yield _of(planes._float_norms if dtype.kind == "f" else planes._small_norms, own[2], own[1], n, f8[2])


def _lists() -> Iterator[Variant]:
    yield _of(streams._put_list, i8[1], i4[1], i8[1])
    yield _of(ans.seal, i8[1], i8[1], u4[1], n, n)
    yield _of(streams._get_list, i8[2], u4[1], i4[1], i8[1])


def _terms(dtype: np.dtype[Any]) -> Iterator[Variant]:
    own, put_list, seal, get_list = _by_axes(dtype), *_lists()
    yield _of(analysis._analyse, f4[3], i8[2], n, n, f4[2], f4[2], f4[0], f4[2], i8[1], f4[5], i4[3], f4[3])
    yield _of(mixing._mix, own[2], f4[1], f4[2], f4[1], f4[2])
    yield _of(prices._add_prices, f4[3], i4[2], f8[2])
    yield put_list
    yield _of(terms._find_extents, f4[5], i4[3], i8[1], f4[0], f4[1], i4[3])
    blocks, scratch = (f4[5], i4[3], i8[1], f4[0], i8[1], i4[1]), (i4[3], i4[2], i4[1])
    yield _of(terms._encode, *blocks, *scratch, i4[3], f4[2], i8[1], i8[1], i8[1])
    yield seal
    yield get_list
    listed = (i8[1], i4[1], f4[1])
    yield _of(terms._decode, i8[2], u4[1], n, i8[1], i4[1], *scratch, *listed)
    yield _of(synthesis._synthesise, *listed, f4[3], n, f4[2], n, n, n, n, n, f4[3], i8[2], f4[3])
    yield _of(mixing.features, f4[2], n, pair, i8[2], f4[3])
    yield _of(mixing._unmix, f4[3], n, f4[3], n, f4[2], f4[2], b1[0], pair, pair, f4[1], own[3], n, n)


def _integers() -> Iterator[Variant]:
    yield _of(prediction._normal_equations, i4[3], u1[1], i8[1], f8[2], b1[0], f8[2], f8[3])
    yield _of(prediction._predict, i4[3], i8[2], n, n, f8[1], i8[1], f8[1], i4[3], n)
    yield _of(residuals._encode, i4[3], i4[1], i8[2], u1[1], i8[1])
    yield from _lists()
    yield _of(residuals._decode, i8[2], u4[1], i4[1], i8[2], u1[1], i4[3])


def _labels() -> Iterator[Variant]:
    yield _of(labels._encode, i4[3], i4[1], i8[1])
    yield _of(labels._decode, i8[2], u4[1], i4[1], i4[3])


def _first_coder() -> Iterator[Variant]:
    from stpdask.kernels.quad_ans import bits, parsing, summing

    yield _of(bits._unpack, u4[1], n, i8[1])
    yield _of(parsing.parse, i4[1], i8[1], u4[1], i8[1], n, n, i8[1], i8[1], u4[2], i8[1], i4[1], f8[1])
    yield _of(summing.sum_terms, i8[2], i4[1], f8[1], f4[3], n, f4[3], f4[2], f4[1], f4[4])
    for name in SMALL:
        yield _of(summing.round_into, f4[2], f8[0], f8[0], _by_axes(name)[1], n, n)


def _decompose() -> Iterator[Variant]:
    from stpdask.kernels.stp import block_loops, gram_loops

    for real in (f4, f8):
        fourier = _tuple(i8[1], real[2], i8[1])
        yield _of(gram_loops._transform_into, real[3], fourier, real[2], real[3], n)
        work = _tuple(real[2], real[2], real[2])
        yield _of(gram_loops._add_grams, real[3], n, i8[1], real[2], work, real[2], f8[3])
        for plan in (fourier, types.none):
            yield _of(block_loops.project_run, real[3], plan, real[2], i8[1], *[real[2]] * 4)
        for name in SMALL if real is f4 else REAL:
            flat = _by_axes(name)[1].copy(readonly=True)
            yield _of(block_loops.gather_blocks, flat, n, _tuple(n, n, n), pair, real[3])
            yield _of(
                block_loops.project_folded,
                flat,
                _tuple(n, n, i8[1], n),
                _tuple(real[2], real[2], i8[1], n),
                _tuple(real[1], real[2], real[2], real[2]),
                _tuple(f8[1], f8[2], f8[2]),
                real[3],
            )


def _evaluate() -> Iterator[Variant]:
    from stpdask.kernels.quality import ssim

    for real, weights in ((f4, f4), (f8, f4), (f8, f8)):
        yield _of(ssim.scaled_norms, real[3], n, n, f8[1], f8[1])
        yield _of(ssim.ssim_sums, real[3], real[3], b1[3], f8[1], f8[0], weights[1], f8[2])


def _restore() -> Iterator[Variant]:
    from stpdask.kernels.restore import shrinkage

    yield _of(shrinkage._shrink_entries, f4[4], f4[1])
    yield _of(shrinkage.put_back, f4[3], f4[3], b1[3], f4[3], f4[0])
    for real in (f4, f8):
        yield _of(shrinkage._gather, real[3], u4[2], u4[2])
        yield _of(shrinkage._scatter, f4[4], n, n, n, real[3])
