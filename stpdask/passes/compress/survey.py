"""The first pass: what the input's slices are like, and what any step would do to some of its tiles."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding import Forecast, SourceTile
from stpdask.kernels.samples.fill_values import Ends, ends_of_tile, may_have_fill, merge_ends
from stpdask.kernels.samples.holes import MASKED, NODATA
from stpdask.kernels.samples.profiles import PROFILE, Profiles, pooled, profile
from stpdask.kernels.samples.ranges import Sampling, Tails
from stpdask.passes.compress.job import Job, Numbers, Orders
from stpdask.passes.merging import Merge, Rule
from stpdask.passes.runner import Run
from stpdask.store.workspace import Arrays

FORECAST_TILES = (48, 512)
"""An eighth of the tiles get a forecast, within these limits."""
PROFILED = 2**18
"""Samples of a small input from which its variation and its labels are judged."""
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Survey:
    complete: bool
    """Whether it saw every tile."""
    profiles: Profiles
    matched: bool
    """Whether any sample has the value `nodata`."""
    has_kept: bool
    ends: Ends | None
    tails: Tails | None
    """Of a picture, whose tiles have all its slices, if they were asked for."""
    sampled: Numbers
    """How many samples of each slice its tails are from."""
    forecasts: dict[int, tuple[int, Forecast]]
    """By tile: the power of two that is its unit, and the forecast."""


def scattered(count: int) -> Numbers:
    """All the tiles, in an order of which any run is spread evenly over them."""
    return np.argsort((np.arange(count) * GOLDEN + 0.5) % 1, kind="stable")


def describe(job: Job, number: int, tile: SourceTile) -> dict[str, Any]:
    """A tile's share of the profiles."""
    matched = tile.codes is not None and bool((tile.codes % MASKED == NODATA).any())
    found = profile(tile.planes, tile.holes, tile.parts, max(PROFILED // len(job.plan.tiles), 2**13))
    return {
        f"profiles.{job.slab_of(number)}": found.view(np.uint8),
        "matched": np.array(matched),
        "kept": np.array(tile.kept is not None),
    }


def merging(job: Job, sampling: Sampling | None = None) -> Merge:
    """Return the rules for what `describe` and the survey give."""
    rules: dict[str, Rule] = {"matched": np.maximum, "kept": np.maximum, "ends": merge_ends}
    rules |= {f"profiles.{slab}": _pooled_pair for slab in range(job.plan.tiles.counts[2])}
    if sampling:
        rules["tails"] = partial(_joined_tails, sampling)
    return Merge(rules)


def _pooled_pair(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> NDArray[np.uint8]:
    both = np.concatenate([first, second]).view(PROFILE)
    return pooled(both, np.arange(len(both)) % (len(both) // 2)).view(np.uint8)


def _joined_tails(sampling: Sampling, first: Tails, second: Tails) -> Tails:
    return sampling.trimmed(np.concatenate([first, second], axis=2))


def gathered(job: Job, found: Arrays, complete: bool) -> Survey:
    slices, slabs = job.plan.shape[2], range(job.plan.tiles.counts[2])
    profiles = np.zeros(slices, PROFILE)
    profiles["low"], profiles["high"] = np.inf, -np.inf
    for slab in slabs:
        if (own := found.get(f"profiles.{slab}")) is not None:
            profiles[job.plan.tiles[slab].slices] = own.view(PROFILE)
    listed = ((int(name[9:]), row) for name, row in found.items() if name.startswith("forecast."))
    forecasts = {
        tile: (int(row[0]), Forecast(row[1:])) for tile, row in sorted(listed, key=lambda pair: pair[0])
    }
    matched, has_kept = bool(found["matched"]), bool(found["kept"])
    sampled = found.get("sampled", np.zeros(slices, np.int64))
    return Survey(
        complete, profiles, matched, has_kept, found.get("ends"), found.get("tails"), sampled, forecasts
    )


def survey(
    run: Run, job: Job, name: str, complete: bool, sampling: Sampling | None, forecast: bool
) -> Survey:
    """Which tiles are seen depends on neither the workers nor the budget."""
    count = len(job.plan.tiles)
    some = np.sort(scattered(count)[: min(max(count // 8, FORECAST_TILES[0]), FORECAST_TILES[1])])
    tiles = np.arange(count) if complete else some
    work = partial(_work, job, sampling)
    found = job.execute(run, name, tiles, np.isin(tiles, some) & forecast, work, merging(job, sampling))
    return gathered(job, found, len(tiles) == count)


def _work(job: Job, sampling: Sampling | None, _: int, orders: Orders) -> Arrays:
    found: Arrays = {}
    merge = merging(job, sampling)
    for number, tile, (forecast,) in (order for _, own in orders for order in own):
        new, slab = describe(job, number, tile), job.slab_of(number)
        profiles = new[f"profiles.{slab}"].view(PROFILE)
        if may_have_fill(job.source.layout.dtype):
            new["ends"] = ends_of_tile(tile.planes, tile.holes, [profiles["low"], profiles["high"]])
        if sampling:
            new["tails"], new["sampled"] = sampling.tails(tile.planes, number)
        if forecast:
            spread = profiles["high"].max() / 2 - profiles["low"].min() / 2
            power = max(math.frexp(spread)[1] - 10, -1060) if spread > 0 else 0
            units = np.full(len(tile.planes), 2.0**power)
            new[f"forecast.{number}"] = np.r_[
                power,
                Forecast.of(
                    tile.planes, units, tile.holes, max(PROFILED // len(job.plan.tiles), 2**15)
                ).counts,
            ]
        found = merge(found, new)
    return found
