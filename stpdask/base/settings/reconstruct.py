"""Settings of `reconstruct`."""

from typing import Annotated, Literal

from stpdask.base.settings.group import ANY_CASE, Region, Settings, Span, Whole, setting


class ViewSettings(Settings):
    """The part of a store to reconstruct."""

    region: Region | None = setting(
        None, "Y0:Y1,X0:X1", "Rows and columns at full size, from 0, ends excluded."
    )
    slices: Span | None = setting(None, "A:B", "Slices, from 0, end excluded. One number is that slice.")
    downsample: Whole = setting(1, "N", "Average N x N pixels into one.", ge=1)


class FormatSettings(Settings):
    """How an output file is laid out."""

    pyramid: bool = setting(False, None, "Give a .tif smaller levels too. With georeferencing it is a COG.")
    compression: Annotated[Literal["none", "deflate", "zstd", "jpeg"], ANY_CASE] | None = setting(
        None, "NAME", "Of a TIFF: none, deflate (the default), zstd, or jpeg, which is lossy."
    )
