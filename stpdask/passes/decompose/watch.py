"""What `project` notes of the samples that it reads: fill values, and whether `nodata` occurs."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata
from stpdask.kernels.samples.fill_values import ends_of
from stpdask.kernels.samples.holes import MASKED, MINUS_INFINITY, NAN, NODATA, PLUS_INFINITY
from stpdask.passes.decompose.job import Job, Panel
from stpdask.store.workspace import Arrays

WATCHED = 2**16
"""Samples that are searched for a fill value. One that is a thousandth of the input is met 65 times."""
GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread evenly over any period that the samples may have."""


def has_nodata(panel: Panel, metadata: Metadata) -> bool:
    nodata = metadata.holes.nodata
    if panel.codes is None or nodata is None:
        return False
    return bool((panel.codes % MASKED == _hole_code(nodata)).any())


def _hole_code(nodata: float) -> int:
    """Return the code of samples that equal `nodata`. Values that are not finite have their own."""
    if math.isnan(nodata):
        return NAN
    return {math.inf: PLUS_INFINITY, -math.inf: MINUS_INFINITY}.get(nodata, NODATA)


class Watch:
    """Gathers an even sample of the valid values, and their extremes, to find fill values by."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._samples: list[NDArray[Any]] = []
        self._extremes: list[Any] = []

    def add(self, panel: Panel) -> None:
        if not self._job.seek_fill:
            return
        source, shape = self._job.source, panel.window.shape
        pixels, size = panel.pixels[: shape[0], : shape[1]], math.prod(shape)
        count = min(size, math.ceil(WATCHED * size / math.prod(source.layout.shape)))
        steps = np.arange(count) + sum(span.start for span in panel.window)
        places = np.unravel_index((steps * GOLDEN % 1 * size).astype(np.intp), shape)
        self._samples.append(
            pixels[places] if panel.codes is None else pixels[places][panel.codes[places] == 0]
        )
        valid = pixels if panel.codes is None else pixels[panel.codes == 0]
        # No lone unsigned sample is a fill, so those are searched only to confirm one.
        if valid.size and (source.layout.dtype.kind != "u" or source.metadata.holes.nodata is not None):
            self._extremes += [valid.min(), valid.max()]

    def finish(self) -> Arrays:
        return {"ends": ends_of(np.concatenate(self._samples), self._extremes)} if self._samples else {}
