"""Targets that every tile meets by itself: --per, a bound, an exact copy."""

from dataclasses import replace

import numpy as np

from stpdask.base.settings import CompressSettings
from stpdask.kernels.coding import Demand
from stpdask.kernels.samples.profiles import Profiles, pooled
from stpdask.passes.compress.channels import Channels


def bounded(settings: CompressSettings, channels: Channels) -> Demand:
    """What holds whatever else is asked: the bound, if there is one, and exact alpha."""
    bound = np.inf
    if settings.lossless:
        bound = 0
    elif settings.max_abs_error is not None:
        bound = settings.max_abs_error
    demand = Demand.alike(len(channels.alpha), bound=bound)
    return replace(demand, bounds=np.where(channels.alpha, 0, demand.bounds))


def per_index(settings: CompressSettings, channels: Channels, profiles: Profiles) -> Demand:
    axes = settings.per or ""
    indices = channels.indices(axes)
    own = pooled(profiles[~channels.alpha], indices[~channels.alpha])
    if settings.max_error:
        errors = settings.max_error * own["rms"]
    else:
        assert settings.psnr
        # In halves, since the range of doubles can itself overflow.
        half = np.maximum(own["high"] / 2 - own["low"] / 2, 0)
        if settings.data_range:
            half = np.full(len(own), settings.data_range / 2)
        errors = half * 10 ** (-settings.psnr / 20) * 2
    errors = errors.take(indices, mode="clip")
    return replace(
        bounded(settings, channels), errors=errors, pools=indices, families=channels.families(axes)
    )
