"""Settings of `reconstruct`."""

from stpdask.base.settings.group import Region, Settings, Span, Whole, setting


class ViewSettings(Settings):
    """The part of a store to reconstruct."""

    region: Region | None = setting(None, "Y0:Y1,X0:X1", "Rows and columns, from 0, ends excluded.")
    slices: Span | None = setting(None, "A:B", "Slices, from 0, end excluded.")
    downsample: Whole = setting(1, "N", "Average N x N pixels into one.", ge=1)


class FormatSettings(Settings):
    """How an output file is laid out."""
