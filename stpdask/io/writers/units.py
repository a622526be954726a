"""Units of pixel size, from OME-Zarr's names to those of other formats."""

from stpdask.base.raster import Metadata

# Name: symbol in OME-XML, and metres.
LENGTHS = {
    "picometer": ("pm", 1e-12),
    "angstrom": ("Å", 1e-10),
    "nanometer": ("nm", 1e-9),
    "micrometer": ("µm", 1e-6),
    "millimeter": ("mm", 1e-3),
    "centimeter": ("cm", 1e-2),
    "decimeter": ("dm", 1e-1),
    "meter": ("m", 1.0),
    "kilometer": ("km", 1e3),
    "inch": ("in", 0.0254),
    "foot": ("ft", 0.3048),
    "yard": ("yd", 0.9144),
    "mile": ("mi", 1609.344),
}
TIMES = {
    "picosecond": "ps",
    "nanosecond": "ns",
    "microsecond": "µs",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}


def pixels_per(metadata: Metadata, unit: str) -> tuple[float, float] | None:
    """Pixels per unit of length along X and Y, if both are known."""
    densities = []
    for axis in "XY":
        step, own = metadata.spacing.get(axis, (0, None))
        if own not in LENGTHS or not step > 0:
            return None
        densities.append(LENGTHS[unit][1] / (step * LENGTHS[own][1]))
    return densities[0], densities[1]
