"""Settings of measuring quality."""

from stpdask.base.settings.group import Number, Settings, setting


class RangeSettings(Settings):
    """The peak that PSNR and SSIM refer to."""

    data_range: Number | None = setting(
        None, "R", "Range for PSNR and SSIM. Default: 255 for 8-bit data, else max - min.", gt=0
    )


class EvaluateSettings(RangeSettings):
    """What `evaluate` measures."""
