"""What is asked of one B's SVD, and when the Krylov iteration has given it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

VALUE_TOLERANCE = 0.01
"""By default, the share by which each of the leading half of the kept values may be too low."""
ERROR_TOLERANCE = 0.015
"""The share by which the squared error may exceed the least. A sampled C may add another 0.5%."""
VALUE_CAUTION, ERROR_CAUTION = 0.4, 0.7
"""What is still to come is only estimated, so the estimate must be under this share of each tolerance.
They were set against LAPACK on pictures, noise, spikes in noise and clusters of values, at ranks to 200."""
LEAST_STEPS_LEFT = 4
"""A value without a gap is taken to have at least this many more steps like its last."""
CLOSE = 5
"""One product lowers the estimates for a picture by at least this factor, as a rule."""
FLAT = 0.93
"""A value lies on a plateau if the block's last is above this share of it. A picture's seldom do."""
FLAT_HISTORY = 4
"""Values there are not judged before this many steps, which resolve a plateau of equal values exactly."""
MOST_PRODUCTS = (60, 600)
"""The limit by default, and that with a tolerance of the user's. Noise needs about a third of either."""
NOISE = 8
"""Rounding errors, of the largest value, by which any value may be off."""
FAINT_ERROR, FAINT_VALUE = 3e-5, 1e-4
"""Float32 sums over flat data are off by up to 4e-6 of the norm. That would show in a squared error under
this share of the energy, or in a value under this share of the largest."""
SPACE = 288
"""Columns that a Krylov space may always have. More save products, but its own SVD grows with their cube."""
DEPTHS = (3, 12)
"""The least and the most blocks in a space before it is restarted."""


def block_width(rank: int, tolerance: float | None) -> int:
    """Return the columns of a block.

    The spare ones open a gap below the last kept value, which speeds it up.
    """
    if tolerance is None:
        return rank + max(12, rank // 8)
    return rank + max(24, rank // 3)


def space_depth(width: int, widest: int) -> int:
    """Return the blocks of a space that may have `widest` columns."""
    least, most = DEPTHS
    return min(max(SPACE // width, least), most, widest // width)


@dataclass(frozen=True)
class Goal:
    """What is asked of one matrix."""

    rank: int
    energy: float
    """‖B‖²."""
    floor: float
    """The squared error that remains whatever the SVD does: this matrix's share of the Kronecker error."""
    seed: tuple[int, ...]
    watched: int
    """How many leading values must be within the tolerance."""
    widest: int
    """The most columns of a dense matrix that a task can factor."""
    tolerance: float | None = None
    """The user's, in place of `VALUE_TOLERANCE`."""

    @property
    def width(self) -> int:
        return block_width(self.rank, self.tolerance)

    @property
    def most_products(self) -> int:
        by_default, with_tolerance = MOST_PRODUCTS
        return by_default if self.tolerance is None else with_tolerance

    @property
    def depth(self) -> int:
        return space_depth(self.width, self.widest)


class TooCoarseError(Exception):
    """The matrix must be factored again, in double precision."""


def require_precision(sigma: NDArray[np.float64], goal: Goal, dtype: Any) -> None:
    """Raise `TooCoarseError` if single precision will not do for a matrix with these leading values."""
    if np.finfo(dtype).bits > 32 or not sigma[0]:
        return
    error = goal.energy + goal.floor - sigma[: goal.rank] @ sigma[: goal.rank]
    if error <= FAINT_ERROR * goal.energy or sigma[goal.watched - 1] <= FAINT_VALUE * sigma[0]:
        raise TooCoarseError


class Verdict(NamedTuple):
    met: bool
    close: bool
    """Whether one more product is likely to meet it."""
    doubt: float
    """The share by which the values may be too low."""


UNKNOWN = Verdict(met=False, close=False, doubt=1)


def judge(history: Sequence[NDArray[np.float64]], goal: Goal, dtype: Any, length: int) -> Verdict:
    """Judge whether the goal is met, from the block's values after each product.

    Its vectors have this `length`.
    """
    sigma = history[-1]
    kept = sigma[: goal.rank]
    steps = np.maximum(np.diff(history[-4:], axis=0) - _noise(sigma, dtype), 0)
    flat = (sigma[-1] > FLAT * sigma) & (sigma > _noise(sigma, dtype))
    least_history = FLAT_HISTORY if flat[: goal.watched].any() else 2
    if len(history) < least_history:
        return UNKNOWN

    # Estimate how far each value has yet to rise, and judge both the values and the error by that.
    rise = _still_to_come(sigma, steps, len(history))
    rise[flat] = np.maximum(rise, _hidden(sigma, steps[-1], length))[flat]
    rise = rise[: goal.rank]
    doubt = float((rise / np.where(rise > 0, kept, 1))[: goal.watched].max())
    error = max(goal.energy - kept @ kept, sigma[goal.rank :] @ sigma[goal.rank :]) + goal.floor
    value_limit = VALUE_CAUTION * (goal.tolerance or VALUE_TOLERANCE)
    gain = float(2 * kept @ rise)
    gain_limit = float(ERROR_CAUTION * ERROR_TOLERANCE * error)
    return Verdict(
        met=doubt <= value_limit and gain <= gain_limit,
        close=doubt <= CLOSE * value_limit and gain <= CLOSE * gain_limit and not flat[0],
        doubt=max(doubt, float(kept @ rise / (kept @ kept or 1))),
    )


def _noise(sigma: NDArray[np.float64], dtype: Any) -> NDArray[np.float64]:
    """Return the steps that rounding alone can cause. Errors in the vectors reach the values only squared."""
    eps = NOISE * float(np.finfo(dtype).eps)
    largest = sigma[0] or 1
    share = np.maximum(sigma / largest, eps / NOISE)
    return np.asarray(largest * (eps * share + eps**2 / share + np.finfo(float).eps))


def _hidden(sigma: NDArray[np.float64], step: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """Estimate by how much a larger value that the space has barely met could lift each one.

    On a plateau such a value moves the others very little. A step is half the squared residual r, and the
    error is at most r² over the gap. It is also at most r over the overlap that a random start gives.
    """
    scale = np.where(sigma > 0, sigma, 1)
    by_gap = step / np.maximum(1 - sigma[-1] / scale, np.finfo(float).eps)
    by_overlap = scale * np.sqrt(2 * step / scale * length / len(sigma)) / 4
    return np.asarray(np.minimum(by_gap, by_overlap))


def _still_to_come(
    sigma: NDArray[np.float64], steps: NDArray[np.float64], products: int
) -> NDArray[np.float64]:
    """Estimate how much each value has yet to rise, as the rest of a geometric series of steps.

    The ratio of steps follows from the gap between the value and the block's last. It lies between
    Chebyshev's bound and that of subspace iteration, and the steps seen so far say where. Without a gap the
    error falls as 1/k² in k products, which leaves k/2 steps.
    """
    closeness = sigma[-1] / np.where(sigma > 0, sigma, 1)
    fastest = (closeness / (1 + np.sqrt(1 - closeness**2))) ** 2
    slowest = closeness**2
    most = max(products / 2, LEAST_STEPS_LEFT)
    if len(steps) < 3:
        return _rest_of_series(steps[-1], slowest, most)
    # Steps on the two sides of a matrix differ in size, so they are taken in pairs.
    seen = steps[-1] / np.where(steps[0] > 0, steps[0], 1)
    return _rest_of_series(steps[-1] + steps[-2], np.clip(seen, fastest**2, slowest**2), most / 2)


def _rest_of_series(last: NDArray[Any], ratio: NDArray[Any], most: float) -> NDArray[np.float64]:
    """Return last·(ratio + ratio² + …), but no more than `most` times `last`."""
    return np.asarray(last * ratio / np.maximum(1 - ratio, ratio / most))
