"""Targets for the input as a whole, which one step for all its tiles must meet: a quality, or a size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout
from stpdask.base.settings import CompressSettings
from stpdask.kernels.coding import Forecast
from stpdask.kernels.quality.metrics import default_range
from stpdask.kernels.samples.profiles import Profiles, pooled
from stpdask.passes.compress.code import State

DECIBEL = math.log2(10) / 10
"""In octaves of squared error."""
MARGIN = 0.002 * DECIBEL
"""Kept in hand, so that the figure still meets the target when it is rounded or added up another way."""
OVERSHOOT = 0.2 * DECIBEL
"""More quality than this is worth another round."""
TYPICAL_ENVELOPE = 1500
"""Bytes of a store beside its stream, for a first guess."""
TILE_HEADER = 40


def overall(profiles: Profiles) -> np.void:
    return pooled(profiles, np.zeros(len(profiles), np.int64))[0]


def data_range(settings: CompressSettings, layout: Layout, bits: int | None, whole: np.void) -> float:
    return settings.data_range or default_range(layout.dtype, bits, whole["low"], whole["high"])


def log_errors(state: State) -> NDArray[np.float64]:
    """log₂ of each tile's squared error."""
    rms = state["errors"][..., 0]
    largest = rms.max(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        squares = ((rms / np.where(largest > 0, largest, 1)) ** 2).sum(axis=1)
        return np.asarray(np.log2(squares * state["samples"]) + 2 * np.log2(largest[:, 0]))


def log_sum(logs: Any) -> float:
    return float(np.logaddexp2.reduce(logs, initial=-np.inf))


@dataclass(frozen=True)
class Quality:
    """A PSNR or a relative error. Its *amounts* are log₂ of squared errors."""

    allowance: float
    whole_numbers: bool
    tolerance = OVERSHOOT / 2
    sense = 1
    """Amounts rise with the step."""

    @classmethod
    def of(
        cls, settings: CompressSettings, peak: float, whole: np.void, valid: float, dtype: Any
    ) -> "Quality":
        if settings.psnr:
            scale, share = peak, -settings.psnr * DECIBEL
        else:
            assert settings.max_error
            scale, share = whole["rms"], 2 * math.log2(settings.max_error)
        # The range of doubles can itself overflow.
        mean = 2 * min(math.log2(scale), 1024) + share - MARGIN if scale else -math.inf
        return cls(mean + math.log2(max(valid, 1)), dtype.kind in "bui")

    @property
    def aim(self) -> float:
        """Whole numbers cannot be off by less than one."""
        if self.whole_numbers and self.allowance < 0:
            return -math.inf
        return self.allowance - self.tolerance

    def amounts(self, state: State) -> NDArray[np.float64]:
        return log_errors(state)

    def foreseen(self, forecast: Forecast, steps: Any, octaves: Any) -> Any:
        """Of a tile, at these steps in the forecast's unit, which are 2 to these powers in the input's."""
        with np.errstate(divide="ignore"):
            errors = np.log2(forecast.error(steps)) + 2 * octaves
            if not self.whole_numbers:
                return errors
            # Rounding to whole numbers adds 1/12 to each sample's, but never more than half as much again.
            return np.logaddexp2(errors, np.minimum(np.log2(forecast.counts.sum() / 12), errors - 1))

    def miss(self, state: State) -> float:
        """Octaves from the middle of what is acceptable. It rises with the step."""
        error = log_sum(self.amounts(state))
        return error if error == -math.inf else error - self.allowance + self.tolerance

    def keeps(self, state: State) -> bool:
        return self.miss(state) <= self.tolerance

    def rank(self, state: State) -> tuple[bool, float]:
        return not self.keeps(state), state["lengths"].sum()


@dataclass(frozen=True)
class Size:
    """Bytes on disk, which `weigh` gives for a state. Its *amounts* are log₂ of tiles' bytes."""

    size: float
    weigh: Callable[[State], int]
    tolerance = math.log2(1.012)
    sense = -1

    @property
    def aim(self) -> float:
        return math.log2(max(self.size - TYPICAL_ENVELOPE, self.size / 10, 1))

    def amounts(self, state: State) -> NDArray[np.float64]:
        return np.asarray(np.log2(state["lengths"].sum(axis=1)))

    def foreseen(self, forecast: Forecast, steps: Any, octaves: Any) -> Any:
        return np.log2(forecast.size(steps) + TILE_HEADER)

    def miss(self, state: State) -> float:
        return math.log2(self.size / self.weigh(state))

    def keeps(self, state: State) -> bool:
        """Whether a size is near enough is for the caller to check."""
        return True

    def rank(self, state: State) -> tuple[bool, float]:
        return False, abs(self.miss(state))
