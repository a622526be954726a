"""What `compress` says of a finished store."""

from stpdask.base.meaning.bands import UNPACKED
from stpdask.base.raster import Metadata
from stpdask.base.settings import CompressSettings
from stpdask.base.settings.compress import PHOTOGRAPH_PSNR


def bound_in_units(bound: float, metadata: Metadata) -> str | None:
    """Say what a bound on stored numbers comes to in the values that they stand for, if that is another.

    >>> bound_in_units(10, Metadata().with_values(scale=100.0, units="Pa"))
    '1000 Pa'
    """
    scales = {abs(scale) for scale, _ in metadata.packings}
    if scales == {UNPACKED[0]}:
        return None
    units = {band.units for band in metadata.bands.each} - {None} or {metadata.values.units}
    unit = "after the scale"
    if len(units) == 1:
        unit = units.pop() or unit
    amount = f"{bound * max(scales):.6g} {unit}"
    if len(scales) == 1:
        return amount
    return f"up to {amount}"


def outcome(settings: CompressSettings, ratio: float, exact: bool, codes: bool) -> str:
    """Give the ratio, and the flags that would make the store smaller."""
    how = "Stored exactly" if exact else "Stored"
    if codes:
        return f"{how}, at a ratio of {ratio:.3g}; no target makes codes smaller"
    if settings.ratio:
        smaller = "a higher --ratio"
    elif settings.max_abs_error and (settings.psnr or settings.max_error):
        smaller = "a larger --max-abs-error, with a lower --psnr or a larger --max-error,"
    elif settings.max_abs_error:
        smaller = "a larger --max-abs-error"
    elif settings.psnr:
        smaller = "a lower --psnr"
    elif settings.max_error:
        smaller = "a larger --max-error"
    elif exact:
        smaller = "--max-abs-error, --psnr or --ratio"
    else:
        smaller = f"a --psnr under {PHOTOGRAPH_PSNR:g}, or --ratio,"
    return f"{how}, at a ratio of {ratio:.3g}; {smaller} would make it smaller"
