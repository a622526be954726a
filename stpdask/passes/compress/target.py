"""What the user asked for, in terms of the tallies of tiles."""

import math
from dataclasses import dataclass
from typing import Any

from stpdask.base.raster import Layout
from stpdask.base.settings import CompressSettings
from stpdask.kernels.coding.choice import Aim
from stpdask.kernels.coding.tally import Tally, log_sum
from stpdask.kernels.metrics import default_range

DEFAULT_PSNR = 40.0
TYPICAL_ENVELOPE = 2000
"""Bytes of a store beside its stream, for a first guess."""
DECIBEL = math.log2(10) / 10
"""In octaves of squared error."""
MARGIN = 0.002 * DECIBEL
"""Kept in hand, since another processor rounds a few pixels the other way."""
OVERSHOOT = 0.2 * DECIBEL
"""More quality than this is worth another round."""


@dataclass(frozen=True)
class Target:
    settings: CompressSettings
    layout: Layout
    bits: int | None

    @property
    def size(self) -> float | None:
        """The bytes on disk to aim for, if it is a ratio."""
        return self.layout.nbytes / self.settings.ratio if self.settings.ratio else None

    @property
    def needs_scan(self) -> bool:
        """Whether the error allowed hangs on every pixel, so that a sample cannot tell it."""
        known = self.settings.data_range or self.layout.dtype.itemsize == 1
        return self.size is None and (self.settings.max_error is not None or not known)

    def data_range(self, tallies: Tally) -> float:
        low, high = tallies["low"].min(), tallies["high"].max()
        return self.settings.data_range or default_range(self.layout.dtype, self.bits, low, high)

    def _log_range(self, tallies: Tally) -> float:
        peak = self.data_range(tallies)
        # The range of doubles can itself overflow.
        return min(math.log2(peak), 1024) if peak else -math.inf

    def log_allowance(self, tallies: Tally) -> float:
        """log₂ of the total squared error that these tiles may have."""
        if self.settings.max_error:
            return log_sum(tallies, "energy") + 2 * math.log2(self.settings.max_error) - MARGIN
        decibels = self.settings.psnr or DEFAULT_PSNR
        count = max(int(tallies["valid"].sum()), 1)
        return math.log2(count) + 2 * self._log_range(tallies) - decibels * DECIBEL - MARGIN

    def aim(self, tallies: Tally) -> Aim:
        """For the sample. The tallies are of the whole input if `needs_scan`, else of any part of it."""
        samples = math.prod(self.layout.shape)
        if self.size is not None:
            return Aim(
                math.log2(max(self.size - TYPICAL_ENVELOPE, self.size / 10, 1) / samples), is_size=True
            )
        mean = self.log_allowance(tallies) - math.log2(max(int(tallies["valid"].sum()), 1)) - OVERSHOOT / 2
        # Whole numbers cannot be off by less than one.
        lossless = self.layout.dtype.kind in "bui" and mean + math.log2(samples) < 0
        return Aim(-math.inf if lossless else mean, is_size=False)

    def figures(self, tallies: Tally) -> dict[str, Any]:
        error, count = log_sum(tallies, "error"), int(tallies["valid"].sum())
        psnr, relative = math.inf, 0.0
        if error > -math.inf:
            psnr = (math.log2(count) + 2 * self._log_range(tallies) - error) / DECIBEL
            relative = 2 ** ((error - log_sum(tallies, "energy")) / 2)
        return {
            "psnr": psnr,
            "relative_error": relative,
            "model_error": relative,
            "data_range": self.data_range(tallies),
        }
