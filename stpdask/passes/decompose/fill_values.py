"""Undeclared fill values as holes of a source, and what a run says of them."""

import copy

from stpdask.base.messages import Flag
from stpdask.base.progress import Progress
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import OTHER_NODATA

Values = tuple[int | float, ...]


def room_for_fill(source: Source) -> int:
    """Return how many more values the source's metadata can mark as holes."""
    return (
        (source.metadata.holes.nodata is None) + len(OTHER_NODATA) - len(source.metadata.holes.other_nodata)
    )


def with_fill(source: Source, values: Values) -> Source:
    """Return the same pixels, with these values as holes. The first becomes `nodata` if there is none."""
    if not values:
        return source
    marked, metadata = copy.copy(source), source.metadata
    if metadata.holes.nodata is None:
        metadata, values = metadata.with_holes(nodata=values[0]), values[1:]
    marked.metadata = metadata.with_holes(other_nodata=(*metadata.holes.other_nodata, *values))
    return marked


def warn_of_fill(progress: Progress, source: Source, values: Values) -> None:
    for value in values:
        progress.warn(
            f"{value:.7g} lies far outside the other values of {source.name}, so it marks missing "
            f"pixels; {Flag('nodata', 'none')} keeps it as data"
        )


def warn_unmatched(progress: Progress, source: Source, nodata: float) -> None:
    progress.warn(
        f"no sample of {source.name} equals {Flag('nodata', nodata):.10g}, so it marks nothing as missing"
    )
