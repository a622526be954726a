"""Settings of `compress`."""

from typing import Self

from pydantic import (
    model_validator,
)

from stpdask.base.settings.evaluate import RangeSettings
from stpdask.base.settings.group import Number, setting


class CompressSettings(RangeSettings):
    """The target that `compress` meets."""

    psnr: Number | None = setting(None, "DB", "PSNR to reach. Default: 40.", gt=0)
    max_error: Number | None = setting(None, "E", "Relative Frobenius error to meet.", gt=0, lt=1)
    ratio: Number | None = setting(None, "X", "Raw bytes over bytes on disk, to within 3%.", gt=0)

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if sum(target is not None for target in (self.psnr, self.max_error, self.ratio)) > 1:
            raise ValueError("give only one of --psnr, --max-error and --ratio")
        return self
