"""From ranks that are listed by slice to a rank for each plane."""

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings.spelling import ONWARDS, RankList
from stpdask.kernels.stp.transforms import Spectrum


def listed_ranks(name: str, listed: RankList, spectrum: Spectrum) -> NDArray[np.intp]:
    """Return the rank of each plane. The rank before `ONWARDS` goes to all that no earlier one names."""
    ranks = [rank for rank in listed if isinstance(rank, int)]
    further = ranks.pop() if listed[-1] == ONWARDS else None
    if len(ranks) > spectrum.slices or (further is None and len(ranks) < spectrum.slices):
        raise InputError(
            f"{name} has {spectrum.slices} slice(s), but the rank lists {len(ranks)}; give one for each, or "
            "end with the rank of all further slices, as in 100,0,..."
        )
    planes = np.full(spectrum.planes, further or 0)
    for index, (rank, plane) in enumerate(zip(ranks, spectrum.plane_of_slice, strict=False)):
        first = spectrum.slice_of_plane[plane]
        if rank != ranks[first]:
            raise InputError(
                f"{name} is real, so Fourier slices {first} and {index} are conjugates and need one rank, "
                f"not {ranks[first]} and {rank}"
            )
        planes[plane] = rank
    if not planes.any():
        raise InputError(f"{name} has {spectrum.slices} slice(s), and the rank of each would be 0")
    return planes
