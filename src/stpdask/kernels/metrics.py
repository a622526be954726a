"""The figures that say how close a copy is."""

from typing import Any

import numpy as np


def default_range(dtype: np.dtype[Any], bits: int | None, low: float, high: float) -> float:
    """The peak of PSNR and SSIM, from the smallest and largest valid value. It is 0 for constant wide data.

    For complex data, `low` and `high` span the real and imaginary parts together.

    >>> default_range(np.dtype("uint8"), None, 3, 9), default_range(np.dtype("uint16"), 12, 291, 694)
    (255.0, 403.0)
    """
    if dtype.kind == "b":
        return 1.0
    if dtype.itemsize == 1:
        return 2.0 ** min(bits or 8, 8) - 1
    return max(float(high) - float(low), 0.0)
