"""The steps along an image's axes, as every dialect of TIFF collects them."""

import math
from typing import Any

from stpdask.base.meaning.place import Place, Step
from stpdask.io.readers.meaning.nodata import parse_nodata

Spacing = dict[str, Step]


def finite_number(value: Any) -> float | None:
    """Return the number in a tag or an attribute, or None if it has no finite one."""
    number = parse_nodata(value)
    if number is None or not math.isfinite(number):
        return None
    return float(number)


def plausible_place(steps: Spacing, objective_power: float | None) -> Place:
    """Return a place with only those steps, and that power, which are positive."""
    possible = {axis: step for axis, step in steps.items() if 0 < step.size < math.inf}
    if objective_power is not None and objective_power > 0:
        return Place(possible, objective_power=objective_power)
    return Place(possible)
