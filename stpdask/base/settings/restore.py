"""Settings of `restore`, and of the damage that a sweep gives it to repair."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from stpdask.base.settings import spelling
from stpdask.base.settings.group import Location, Number, Settings, Whole, setting


def _parse_noise(value: Any) -> float | str:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    try:
        if (sigma := spelling.parse_number(value)) >= 0:
            return sigma
    except ValueError:
        pass
    raise ValueError("expected a standard deviation in the source's numbers, or 'auto'")


class MaskSettings(Settings):
    """Holes beside the source's own."""

    mask: Location | None = setting(None, "FILE", "An image that is not zero where samples are missing.")


class RestoreSettings(Settings):
    """What `restore` does beside filling holes."""

    outliers: bool = setting(
        False, None, "Replace samples that are far from what their surroundings suggest."
    )
    noise: Annotated[float | Literal["auto"], BeforeValidator(_parse_noise)] | None = setting(
        None, "SIGMA|auto", "Remove white noise of this standard deviation; 'auto' measures each slice's."
    )
    seed: Whole = setting(0, "N", "Seed of the grids' shifts and of the samples held out.", ge=0, lt=2**63)


class DamageSettings(RestoreSettings):
    """A sweep's run of `restore`, on its input with this damage drawn from the seed."""

    drop_samples: Number = setting(0.0, "SHARE", "Share of the samples to drop.", ge=0, lt=1)
    drop_pixels: Number = setting(0.0, "SHARE", "Share of the pixels to drop, in all slices.", ge=0, lt=1)
    drop_rows: Number = setting(0.0, "SHARE", "Share of the rows to drop, in all slices.", ge=0, lt=1)
    add_outliers: Number = setting(0.0, "SHARE", "Share of the samples to set at random.", ge=0, lt=1)
    add_noise: Number = setting(0.0, "SIGMA", "Standard deviation of Gaussian noise to add.", ge=0)
