"""Settings of `compress`."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from stpdask.base.messages import Flag
from stpdask.base.settings.evaluate import RangeSettings
from stpdask.base.settings.group import ANY_CASE, Number, setting

PHOTOGRAPH_PSNR = 40.0
"""What an ordinary 8-bit colour photograph gets with no target. Anything else is then stored exactly."""


def _parse_per(value: Any) -> str:
    text = "".join(map(str, value)) if isinstance(value, Iterable) else str(value)
    axes = re.sub("[ ,]", "", text).upper()
    if not re.fullmatch("[A-WZ]+", axes) or len(set(axes)) < len(axes):
        raise ValueError("expected the letters of axes other than Y and X, as in C or TZ")
    return axes


class CompressSettings(RangeSettings):
    """The target that `compress` meets."""

    psnr: Number | None = setting(
        None, "DB", "PSNR to reach. With no target the copy is exact, but for an RGB photograph.", gt=0
    )
    max_error: Number | None = setting(None, "E", "Relative Frobenius error to meet.", gt=0, lt=1)
    ratio: Number | None = setting(None, "X", "Raw bytes over bytes on disk, to within 3%.", gt=0)
    max_abs_error: Number | None = setting(
        None, "E", "No valid sample is further off, in stored numbers.", ge=0
    )
    lossless: bool | None = setting(None, None, "Store an exact copy.")
    per: Annotated[str, BeforeValidator(_parse_per)] | None = setting(
        None, "AXES", "The PSNR or relative error holds for each index of these axes, as in C or TZ."
    )
    effort: Annotated[Literal["low", "normal"], ANY_CASE] | None = setting(
        None, "HOW", "normal, or low for less time and a few percent more bytes."
    )

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        means = sum(target is not None for target in (self.psnr, self.max_error, self.ratio))
        if means > 1:
            raise ValueError(f"give only one of {Flag('psnr')}, {Flag('max_error')} and {Flag('ratio')}")
        if self.lossless and (means or self.max_abs_error or self.per):
            raise ValueError(f"{Flag('lossless', True)} is a target by itself; give no other beside it")
        if self.ratio and self.max_abs_error is not None:
            raise ValueError(
                f"give {Flag('ratio')} or {Flag('max_abs_error')}, not both: a size cannot promise a bound"
            )
        if self.per and (self.ratio or (self.max_abs_error is not None and not means)):
            raise ValueError(f"{Flag('per')} goes with {Flag('psnr')}, {Flag('max_error')} or no target")
        return self

    @property
    def is_exact(self) -> bool:
        return bool(self.lossless) or self.max_abs_error == 0

    @property
    def is_untargeted(self) -> bool:
        return not (self.psnr or self.max_error or self.ratio or self.lossless) and self.max_abs_error is None
