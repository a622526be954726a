"""Settings of reading a source."""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from stpdask.base.messages import Flag
from stpdask.base.settings import spelling
from stpdask.base.settings.group import Block, Settings, Whole, setting


def _parse_shape(value: Any) -> tuple[int, ...]:
    """
    >>> _parse_shape("91x91X90"), _parse_shape("(4, 6)")
    ((91, 91, 90), (4, 6))
    """
    try:
        sides = re.split(r"[xX×,]", value.strip("[]() ")) if isinstance(value, str) else list(value)
        shape = tuple(map(spelling.parse_whole, sides))
    except (TypeError, ValueError):
        shape = ()
    if len(shape) < 2 or min(shape) < 1:
        raise ValueError("expected two or more sides, each at least 1, as in 100x500x500")
    return shape


def _parse_dtype(value: Any) -> str:
    """With its byte order, so that it means the same on every machine."""
    import numpy as np

    try:
        dtype = np.dtype(value)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "buifc":
        raise ValueError("expected a NumPy type of number, such as float32, or '>u2' for big-endian")
    if dtype.byteorder == "=":
        dtype = dtype.newbyteorder("<")
    return dtype.str


def _parse_series(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    with suppress(TypeError, ValueError):
        if (number := spelling.parse_whole(value)) >= 0:
            return number
    raise ValueError("expected a whole number from 0, or 'all'")


class ReadSettings(Settings):
    """How to read a source."""

    axes: Annotated[str, BeforeValidator(spelling.parse_axes)] | None = setting(
        None,
        "ZYX",
        "A letter for each axis. Y and X are rows and columns; the others form the slices. Where axes have "
        "no labels, the first two are taken as rows and columns.",
    )
    series: Annotated[int | Literal["all"], BeforeValidator(_parse_series)] | None = setting(
        None, "N", "Which image of a file that holds several, from 0; 'all' joins the pages of a TIFF."
    )
    level: Whole | None = setting(None, "N", "Which level of a pyramid; 0 is the largest.", ge=0)
    nodata: Annotated[int | float | Literal["none"], BeforeValidator(spelling.parse_nodata)] | None = setting(
        None, "VALUE", "The value that marks missing pixels; 'none' ignores the file's own."
    )
    variable: str | None = setting(None, "NAME", "Which array of a file that names several; info lists them.")
    shape: Annotated[tuple[int, ...], BeforeValidator(_parse_shape)] | None = setting(
        None, "AxBxC", "The sides of a raw binary file, which also needs its dtype. The last varies fastest."
    )
    dtype: Annotated[str, BeforeValidator(_parse_dtype)] | None = setting(
        None, "TYPE", "The numbers of a raw binary file: float32, uint16, or '>u2' for big-endian."
    )
    reshape: Block | None = setting(
        None, "ROWSxCOLUMNS", "The image of a bands x pixels array, whose pixels are in MATLAB's order."
    )
    refuse_outside_links: bool | None = setting(
        None, None, "Refuse a source whose pixels lie in a file outside its own folder, or at a URL."
    )

    def for_another(self, **given: Any) -> "ReadSettings":
        """Return the settings for a second input, such as a mask. Only the rule for links carries over."""
        return ReadSettings(refuse_outside_links=self.refuse_outside_links, **given)

    @model_validator(mode="after")
    def _raw_needs_both(self) -> Self:
        if (self.shape is None) != (self.dtype is None):
            raise ValueError(
                f"{Flag('shape')} and {Flag('dtype')} describe a raw binary source, and go together"
            )
        return self

    @property
    def image_choice(self) -> str:
        """Text that tells apart the images that one file can give."""
        return f"{self.series or 0} {self.level or 0} {self.variable} {self.shape} {self.dtype}"
