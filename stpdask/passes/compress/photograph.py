"""Whether an input is an ordinary colour photograph, the one thing that is not exact by default."""

import numpy as np

from stpdask.base.raster import Layout, Metadata
from stpdask.kernels.samples.profiles import look_like_labels
from stpdask.kernels.samples.ranges import Sampling
from stpdask.passes.compress.survey import Survey

LEAST_RANGE = 64
"""A picture with a colour whose robust range is less may be a dim micrograph, which 40 dB would harm."""
_PLACED = ("ground control points", "RPC", "GEOLOCATION")
"""The parts of a description that put a picture on a map."""


def is_plain_picture(layout: Layout, metadata: Metadata) -> bool:
    """Return whether the header tells of one 8-bit RGB or RGBA picture, and of nothing that is measured."""
    long_axes = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    # A named variable of a scientific file is no bare array.
    is_bare = metadata.colour.model is None and metadata.name is None and long_axes == ["S"]
    is_rgb = metadata.colour.model == "rgb" or is_bare
    if layout.dtype != np.uint8 or not is_rgb or long_axes != [layout.colour_axis]:
        return False
    if layout.tensor_shape[2] != 3 + (metadata.colour.alpha is not None):
        return False
    place = metadata.place
    placed = (
        place.has_geotiff_tags
        or place.affine
        or place.crs
        or metadata.axes.coordinates
        or metadata.bands.each
    )
    calibrated = (
        metadata.values.units
        or metadata.values.scale
        or metadata.values.offset
        or metadata.values.valid_range
        or metadata.values.bits
    )
    has_holes = metadata.holes.masked or metadata.holes.nodata is not None
    described = metadata.described()
    return not (placed or calibrated or has_holes or any(map(described.get, _PLACED)))


def sampling_of(layout: Layout) -> Sampling:
    return Sampling.of(layout.size_of("Y") * layout.size_of("X"))


def is_photograph(layout: Layout, survey: Survey) -> bool:
    """Judge a plain picture by its pixels. A drawing, a mask or a dim micrograph is no photograph."""
    assert survey.tails is not None
    sampling = sampling_of(layout)
    ranges = [sampling.robust_range(survey.tails[colour], int(survey.sampled[colour])) for colour in range(3)]
    return min(ranges) >= LEAST_RANGE and not look_like_labels(survey.profiles[:3]).any()
