"""The Tucker decomposition as a sweep's method, by the sequentially truncated higher-order SVD.

The algorithm is that of Vannieuwenhoven, Vandebril and Meerbergen, SIAM J. Sci. Comput. 34 (2012).
It knows nothing of holes, and fits a nodata value like any other, so give it inputs without them.
"""

import math

import numpy as np


def tucker(array, ranks=None, max_cr=None):
    """Truncate the modes to these `ranks`, or to the largest common rank whose Cr is at most `max_cr`."""
    if (ranks is None) == (max_cr is None):
        raise ValueError("give either ranks or max_cr")
    if not np.isfinite(array).all():
        raise ValueError("this baseline knows nothing of holes, and the input has NaN")
    if ranks is None:
        ranks = largest_ranks(array.shape, max_cr)
    core, bases = array.astype(np.float64), []
    for mode, rank in zip(range(array.ndim), ranks, strict=True):
        unfolding = np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)
        basis = np.linalg.svd(unfolding, full_matrices=False).U[:, :rank]
        core = multiply(core, basis.T, mode)
        bases.append(basis)
    numbers = storage(array.shape, core.shape)
    for mode, basis in enumerate(bases):
        core = multiply(core, basis, mode)
    # The numbers are counted as float32, in which stpdask keeps the factors of a picture.
    return {"pixels": core, "storage": numbers, "stored_bytes": 4 * numbers}


def multiply(tensor, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def storage(shape, ranks):
    """Count the numbers of the core and of the bases."""
    return math.prod(ranks) + sum(side * rank for side, rank in zip(shape, ranks, strict=True))


def largest_ranks(shape, max_cr):
    """A mode that is shorter than the common rank, such as a picture's colours, is kept whole."""
    for rank in range(max(shape), 0, -1):
        ranks = [min(rank, side) for side in shape]
        if storage(shape, ranks) <= max_cr * math.prod(shape):
            return ranks
    raise ValueError(f"even rank 1 has a Cr above {max_cr}")
