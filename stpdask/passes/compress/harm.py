"""Saying so when a target was met, and the data were harmed all the same."""

import numpy as np
from numpy.typing import NDArray

from stpdask.base.messages import Flag, Message
from stpdask.base.settings import CompressSettings
from stpdask.kernels.samples.profiles import Profiles, look_like_labels, pooled, pooled_rms
from stpdask.passes.compress.channels import Channels

MOST = 0.5**0.5
"""An error above this share of a standard deviation is more than half the variance."""
MANY_SLICES = 0.1
"""Within a channel that is sound as a whole, this share of its slices must be lost to be worth a word."""


def harms(
    settings: CompressSettings, channels: Channels, profiles: Profiles, errors: NDArray[np.float64]
) -> list[str]:
    """`errors` are the root mean squares of the slices' valid samples."""
    indices = channels.indices(channels.axes)
    own, rms = pooled(profiles, indices), pooled_rms(errors, profiles["valid"], indices)
    labels, found = look_like_labels(own) & (rms > 0), []
    if labels.any():
        which = channels.names(channels.axes, np.flatnonzero(labels))
        found.append(f"labels or a mask were approximated in {which}; {Flag('lossless', True)} keeps them")
    lost = _lost(own, rms) & ~labels
    faint = _lost(profiles, errors) & ~(lost | labels)[indices]
    if lost.any():
        axes = _long(channels, channels.axes)
        which = channels.names(axes, np.flatnonzero(lost))
        whose = "its" if lost.sum() == 1 else "their"
        found.append(f"{which} lost most of {whose} own variation; {_help(settings, axes)}")
    if faint.sum() > MANY_SLICES * len(faint):
        axes = channels.layout.slice_axes
        found.append(
            f"{faint.sum()} of {len(faint)} slices lost most of their own variation "
            f"({channels.names(axes, np.flatnonzero(faint))}); {_help(settings, _long(channels, axes))}"
        )
    return [Message(text) for text in found]


def _lost(profiles: Profiles, errors: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Where nearly all samples are equal, the few that are not are the variation."""
    half = np.maximum(profiles["high"] / 2 - profiles["low"] / 2, 0)
    about = (
        np.sqrt(np.abs(profiles["rms"] - np.abs(profiles["mean"])))
        * np.sqrt(profiles["rms"] / 2 + np.abs(profiles["mean"]) / 2)
        * 2**0.5
    )
    sparse = np.maximum(about, half / np.sqrt(np.maximum(profiles["valid"], 1)))
    return np.asarray(
        (half > 0) & (errors > MOST * np.where(profiles["spread"] > 0, profiles["spread"], sparse))
    )


def _long(channels: Channels, axes: str) -> str:
    return "".join(axis for axis in axes if channels.layout.size_of(axis) > 1)


def _help(settings: CompressSettings, axes: str) -> str:
    if settings.max_abs_error and not (settings.psnr or settings.max_error):
        return f"a smaller {Flag('max_abs_error')}, or {Flag('lossless', True)}, would keep it"
    if axes and not settings.ratio and not set(axes) <= set(settings.per or ""):
        return f"{Flag('per', axes)}, {Flag('max_abs_error')} or {Flag('lossless', True)} would keep it"
    return f"{Flag('max_abs_error')} or {Flag('lossless', True)} would keep it"
