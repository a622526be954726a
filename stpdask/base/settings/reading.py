"""Settings of reading a source."""

from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
)

from stpdask.base import spelling
from stpdask.base.settings.group import Settings, Whole, setting


class ReadSettings(Settings):
    """How to read a source."""

    axes: Annotated[str, BeforeValidator(spelling.parse_axes)] | None = setting(
        None, "ZYX", "A letter per axis. Y and X are rows and columns; the others form the slices."
    )
    series: Whole | None = setting(None, "N", "Which image of a file that holds several, from 0.", ge=0)
    level: Whole | None = setting(None, "N", "Which level of a pyramid; 0 is the largest.", ge=0)
    nodata: Annotated[int | float | Literal["none"], BeforeValidator(spelling.parse_nodata)] | None = setting(
        None, "VALUE", "The value that marks missing pixels; 'none' ignores the file's own."
    )
