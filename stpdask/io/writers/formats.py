"""Which writer a name asks for, and which could hold the data if that one cannot."""

from stpdask.base.errors import InputError
from stpdask.base.files.locations import is_url, redact
from stpdask.base.messages import Flag
from stpdask.base.raster import Layout, Metadata
from stpdask.base.settings import FormatSettings
from stpdask.io.writers.jpeg import JpegWriter
from stpdask.io.writers.netcdf import NetcdfWriter
from stpdask.io.writers.npy import NpyWriter
from stpdask.io.writers.ome import OmeTiffWriter, OmeZarrWriter
from stpdask.io.writers.png import PngWriter
from stpdask.io.writers.tiff import TiffWriter
from stpdask.io.writers.writer import TooManySlicesError, UnsuitableError, Writer
from stpdask.io.writers.zarr import ZarrWriter

WRITERS: tuple[type[Writer], ...] = (
    TiffWriter,
    OmeTiffWriter,
    ZarrWriter,
    OmeZarrWriter,
    NetcdfWriter,
    NpyWriter,
    PngWriter,
    JpegWriter,
)


def writer_for(
    location: str, layout: Layout, metadata: Metadata, settings: FormatSettings | None = None
) -> Writer:
    """Return the writer with the longest suffix that ends the name, in any letter case."""
    name = redact(location) if is_url(location) else location
    matches = {suffix: kind for kind in WRITERS for suffix in kind.suffixes if name.lower().endswith(suffix)}
    if not matches:
        raise InputError(f"{name}: the suffix names no output format; use {_suitable(layout, metadata)}")
    kind = matches[max(matches, key=len)]
    try:
        return _make_writer(kind, name, layout, metadata, settings or FormatSettings())
    except UnsuitableError as error:
        advice = f"use {_suitable(layout, metadata)}"
        if isinstance(error, TooManySlicesError):
            advice += f", or take fewer with {Flag('slices')}"
        raise InputError(f"{name}: {kind.name} cannot hold {error}; {advice}") from None


def _make_writer(
    kind: type[Writer], name: str, layout: Layout, metadata: Metadata, settings: FormatSettings
) -> Writer:
    """Make a writer of this kind, and refuse the settings that it does not have."""
    if issubclass(kind, TiffWriter):
        return kind(layout, metadata, settings.pyramid, settings.compression or "deflate")
    if settings.compression:
        raise InputError(f"{name}: {Flag('compression')} is for .tif and .ome.tif, not for {kind.name}")
    if settings.pyramid and not kind.pyramid:
        raise InputError(
            f"{name}: {kind.name} has no levels; {Flag('pyramid', True)} needs .tif, .ome.tif or .ome.zarr"
        )
    writer = kind(layout, metadata)
    writer.require_library()
    return writer


def _suitable(layout: Layout, metadata: Metadata) -> str:
    """List, for a message, a suffix of each format that can hold the data."""
    suffixes = []
    for kind in WRITERS:
        try:
            suffixes.append(kind(layout, metadata).suffixes[0])
        except UnsuitableError:
            continue
    return f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
