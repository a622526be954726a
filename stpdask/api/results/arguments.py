"""The arguments of a result's methods, checked against that result."""

import operator
from typing import SupportsIndex

import numpy as np
from numpy.typing import NDArray

from stpdask.api.options import ChunksLike, WholesLike
from stpdask.base.errors import InputError, cause_of
from stpdask.base.messages import Flag
from stpdask.base.raster import Raster
from stpdask.base.settings import DecomposeSettings, FactorsSettings, parse
from stpdask.passes.lazy import lazy_chunks
from stpdask.plan.request import plane_ranks
from stpdask.store.factored import FactoredModel


def chosen_term(model: FactoredModel, settings: FactorsSettings) -> int:
    terms = model.ranks.shape[1]
    if (settings.term is None and terms > 1) or (settings.term or 0) >= terms:
        raise InputError(
            f"{model.name} has {terms} Kronecker term(s); choose one with {Flag('term')}, from 0 to "
            f"{terms - 1}"
        )
    return settings.term or 0


def chosen_slice(model: FactoredModel, k: SupportsIndex) -> int:
    slices = model.spectrum.slices
    if not hasattr(k, "__index__") or not 0 <= operator.index(k) < slices:
        raise InputError(
            f"{model.name}: there is no transformed slice {k!r}; choose one from 0 to {slices - 1}"
        )
    return operator.index(k)


def chosen_ranks(model: FactoredModel, rank: WholesLike) -> NDArray[np.intp]:
    """Return the most triples that each plane's matrices may keep."""
    if rank is None:
        raise InputError(f"{model.name}: give the rank to truncate to")
    (settings,) = parse({"rank": rank}, DecomposeSettings)
    held = int(model.ranks.max())
    if settings.rank == "full":
        return np.full(model.spectrum.planes, held)
    limits = plane_ranks(model.name, settings.rank, model.spectrum, model.sides)
    if limits.max() > held:
        raise InputError(
            f"{model.name}: rank {limits.max()} is above {held}, the largest that was kept; "
            "decompose the source again for more"
        )
    if not model.ranks[limits > 0].any():
        raise InputError(
            f"{model.name}: those ranks keep only slices that have rank 0, so nothing would be left"
        )
    return limits


def chosen_chunks(raster: Raster, chunks: ChunksLike) -> tuple[tuple[int, ...], ...]:
    """Return the length of every chunk along each axis. 'auto' starts from the raster's own."""
    from dask.array.core import normalize_chunks

    layout = raster.layout
    sides = " x ".join(map(str, layout.shape))
    try:
        found = normalize_chunks(
            chunks, layout.shape, dtype=layout.dtype, previous_chunks=lazy_chunks(raster)
        )
    except ZeroDivisionError:
        raise InputError(
            f"{raster.name}: chunks={chunks!r} do not suit {sides}: a length is 0; give -1 for a whole axis"
        ) from None
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InputError(f"{raster.name}: chunks={chunks!r} do not suit {sides}: {cause_of(error)}") from None
    if any(length < 0 for lengths in found for length in lengths) or not all(found):
        raise InputError(f"{raster.name}: chunks={chunks!r} do not suit {sides}: a length is negative")
    return tuple(found)
