"""Targets that every tile meets by itself: the safe default, --per, a bound, an exact copy."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stpdask.base.settings import CompressSettings
from stpdask.kernels.coding import Demand
from stpdask.kernels.samples.profiles import Profiles, look_like_labels, pooled
from stpdask.kernels.samples.ranges import Sampling
from stpdask.passes.compress.channels import Channels
from stpdask.passes.compress.survey import Survey

DEFAULT_PSNR = 40.0
FURTHEST = 0.08
"""By default no sample is further off than this share of its channel's robust range."""
OF_VARIATION = 0.3
"""Nor is the error of any slice more than this share of its own variation."""
NOISES, FINEST = 6, 1 / 150
"""Nor is the step more than so many times the noise, unless it is down to this share of the range already.

So faint spots on an uneven background, which sets the range, are kept if they stand out from the noise.
"""
PHOTOGRAPH_RANGE = 64
"""An 8-bit picture with a channel whose robust range is less is no ordinary photograph."""


def bounded(settings: CompressSettings, channels: Channels) -> Demand:
    """What holds whatever else is asked: the bound, if there is one, and exact alpha."""
    bound = 0 if settings.lossless else np.inf if settings.max_abs_error is None else settings.max_abs_error
    demand = Demand.alike(len(channels.alpha), bound=bound)
    return replace(demand, bounds=np.where(channels.alpha, 0, demand.bounds))


def per_index(settings: CompressSettings, channels: Channels, profiles: Profiles) -> Demand:
    axes = settings.per or ""
    indices = channels.indices(axes)
    own = pooled(profiles[~channels.alpha], indices[~channels.alpha])
    if settings.max_error:
        errors = settings.max_error * own["rms"]
    else:
        half = (
            settings.data_range / 2
            if settings.data_range
            else np.maximum(own["high"] / 2 - own["low"] / 2, 0)
        )
        errors = np.broadcast_to(half * 10 ** (-(settings.psnr or DEFAULT_PSNR) / 20) * 2, len(own))
    errors = errors.take(indices, mode="clip")
    return replace(
        bounded(settings, channels), errors=errors, pools=indices, families=channels.families(axes)
    )


def default_axes(settings: CompressSettings, channels: Channels) -> str:
    return "".join(dict.fromkeys(channels.axes + (settings.per or "")))


def sampling_of(channels: Channels, axes: str) -> Sampling:
    rows, columns, slices = channels.layout.tensor_shape
    parts = 2 if channels.layout.dtype.kind == "c" else 1
    return Sampling.of(rows * columns * parts, slices, int(channels.indices(axes).max()) + 1)


def robust_ranges(channels: Channels, axes: str, survey: Survey) -> NDArray[np.float64]:
    indices, sampling = channels.indices(axes), sampling_of(channels, axes)
    tails = [slab[index : index + 1] for slab in survey.tails for index in range(len(slab))]
    members = np.split(np.argsort(indices, kind="stable"), indices.max() + 1)
    return np.array(
        [sampling.robust_range([tails[n] for n in own], int(survey.sampled[own].sum())) for own in members]
    )


def is_photograph(channels: Channels, survey: Survey) -> bool:
    """A drawing, a mask or a dim micrograph is not."""
    colours = ~channels.alpha
    ranges, profiles = robust_ranges(channels, channels.layout.slice_axes, survey), survey.profiles[colours]
    return bool(ranges[colours].min() >= PHOTOGRAPH_RANGE and not look_like_labels(profiles).any())


def safe(settings: CompressSettings, channels: Channels, survey: Survey) -> tuple[Demand, str]:
    """The default for all but photographs, and a line that says what it is."""
    axes = default_axes(settings, channels)
    indices, ranges = channels.indices(axes), robust_ranges(channels, axes, survey)
    own, whole = pooled(survey.profiles, indices), channels.layout.dtype.kind in "bui"
    labels = look_like_labels(own)
    ranges[labels] = 0
    errors = ranges[indices] * 10 ** (-DEFAULT_PSNR / 20)
    varied = survey.profiles["low"] < survey.profiles["high"]
    faint = OF_VARIATION * survey.profiles["spread"] < errors
    errors = np.where(faint, OF_VARIATION * survey.profiles["spread"] * varied, errors)
    # Whole numbers cannot be off by so little for fewer bytes.
    errors[channels.alpha | ((errors < 0.2) & whole)] = 0
    pools = np.where(faint, len(ranges) + np.arange(len(indices)), indices)
    steps = np.maximum(NOISES * own["noise"], np.maximum(FINEST * ranges, 3 * whole))[indices]
    demand = Demand(FURTHEST * ranges[indices], errors, pools, channels.families(axes), steps)

    named = np.flatnonzero(labels & ~np.bincount(indices, channels.alpha).astype(bool))
    exact = f"{channels.names(axes, named)} exactly, as labels or a mask" if len(named) else ""
    if demand.exact.all():
        plain = "every sample exactly, as there is too little variation to spare any"
        return demand, f"No target given: keeping {exact or plain}"
    what = (
        "the image"
        if len(ranges) == 1
        else "each channel"
        if "C" in axes or len(ranges) <= 4
        else "each slice"
    )
    return (
        demand,
        f"No target given: {what} keeps {DEFAULT_PSNR:g} dB of its own robust range{exact and '; ' + exact}",
    )
