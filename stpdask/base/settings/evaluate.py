"""Settings of measuring quality."""

from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

from stpdask.base.settings import spelling
from stpdask.base.settings.group import Number, Settings, setting

USUAL_METRICS = ("relative_error", "psnr", "ssim", "max_abs_error")
SPECTRAL_METRICS = ("sam", "mpsnr")
"""These are given only on request."""
METRICS = (*USUAL_METRICS, *SPECTRAL_METRICS)
Metrics = Annotated[tuple[str, ...], BeforeValidator(partial(spelling.parse_metrics, known=METRICS))]


class RangeSettings(Settings):
    """The peak that PSNR and SSIM refer to."""

    data_range: Number | None = setting(
        None, "R", "Range for PSNR and SSIM. Default: 255 for 8-bit data, else max - min.", gt=0
    )


class EvaluateSettings(RangeSettings):
    """What `evaluate` measures."""

    metrics: Metrics | None = setting(
        None,
        "psnr,ssim",
        f"Which of {', '.join(METRICS)} to give. Default: the first four. It is quicker without SSIM.",
    )
    per_slice: bool = setting(False, None, "Also give the figures of every slice.")
