"""What the slices of an input are like: their ranges, their variation, and whether they hold labels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.samples.planes import norms

PROFILE = np.dtype(
    [
        *((name, np.float64) for name in ("low", "high", "rms", "mean", "spread")),
        *((name, np.int64) for name in ("valid", "sampled", "changes", "runs", "jumps", "distinct")),
    ]
)
"""Describes a slice. The first three fields are of all its valid samples, the others of some of its rows.

`spread` is a standard deviation that the outermost samples do not set. Of the `changes` between neighbours,
`runs` are followed by an equal sample, and `jumps` are of more than 1.
"""
Profiles = NDArray[np.void]

OUTERMOST = 0.005
"""The share of samples at each end that is clipped to the next sample before the spread is measured."""
FEW_VALUES = 16
"""A slice with at most this many values may be labels. More would take in coarsely quantised measurements."""
MIN_CHANGES = 16
"""With fewer changes between neighbours, the shares of runs and jumps among them are left to chance."""


def profile(planes: NDArray[Any], holes: NDArray[np.bool_] | None, parts: int, samples: int) -> Profiles:
    """Return the profile of each slice of these real planes. Both `parts` of a complex slice count.

    The rows that are sampled hold about `samples` samples in all.
    """
    slices = len(planes) // parts
    planes = planes.reshape(slices, -1, planes.shape[2])
    if holes is not None:
        holes = holes.reshape(planes.shape)
    found = np.zeros(slices, PROFILE)
    _measure_range(found, planes, holes, parts)

    samples_per_slice = max(samples // slices, 1024)
    stride = min(planes[0].size // samples_per_slice, planes.shape[1] // 2) | 1  # made odd
    rows = planes[:, stride // 2 :: stride]
    hidden = np.zeros(rows.shape, bool) if holes is None else holes[:, stride // 2 :: stride]
    _count_changes(found, rows, hidden)
    _measure_spread(found, rows.reshape(slices, -1), hidden.reshape(slices, -1))
    return found


def _measure_range(
    found: Profiles, planes: NDArray[Any], holes: NDArray[np.bool_] | None, parts: int
) -> None:
    """Set `low`, `high`, `rms` and `valid`, from all the valid samples."""
    if holes is None:
        count = planes[0].size
        low = planes.min(axis=(1, 2))
        high = planes.max(axis=(1, 2))
        rms = norms(planes)[:, 0]
    else:
        count = planes[0].size - np.count_nonzero(holes, axis=(1, 2))
        low = np.full(len(planes), np.inf)
        high = np.full(len(planes), -np.inf)
        rms = np.zeros(len(planes))
        for index in np.flatnonzero(count):
            known = planes[index][~holes[index]]
            low[index], high[index] = known.min(), known.max()
            rms[index] = norms(known[None, None])[0, 0]
    found["low"], found["high"] = low, high
    found["valid"] = count // parts
    with np.errstate(over="ignore"):
        found["rms"] = np.minimum(rms * parts**0.5, np.finfo(float).max)


def _count_changes(found: Profiles, rows: NDArray[Any], hidden: NDArray[np.bool_]) -> None:
    """Set `changes`, `runs` and `jumps`, from each three valid samples in a row."""
    before, here, after = rows[..., :-2], rows[..., 1:-1], rows[..., 2:]
    unknown = hidden[..., :-2] | hidden[..., 1:-1] | hidden[..., 2:]
    changes = (here != before) & ~unknown
    with np.errstate(all="ignore"):
        jumps = np.maximum(here, before) - np.minimum(here, before) != 1
    found["changes"] = np.count_nonzero(changes, axis=(1, 2))
    found["runs"] = np.count_nonzero(changes & (here == after), axis=(1, 2))
    found["jumps"] = np.count_nonzero(changes & jumps, axis=(1, 2))


def _measure_spread(found: Profiles, values: NDArray[Any], hidden: NDArray[np.bool_]) -> None:
    """Set `sampled`, `distinct`, `mean` and `spread`, from a row of `values` for each slice."""
    count = values.shape[1] - np.count_nonzero(hidden, axis=1)
    found["sampled"] = count
    ordered = values.astype(np.float32 if values.itemsize <= 2 else np.float64)
    ordered[hidden] = np.inf
    ordered.sort(axis=1)
    known = np.isfinite(ordered)
    is_new_value = (ordered[:, 1:] != ordered[:, :-1]) & known[:, 1:]
    found["distinct"] = np.count_nonzero(is_new_value, axis=1) + (count > 0)

    left_out = (OUTERMOST * count).astype(int)
    every = np.arange(len(count))
    low = np.where(count, ordered[every, left_out], 0)[:, None]
    high = np.where(count, ordered[every, count - 1 - left_out], 0)[:, None]
    # Values are scaled to between 0 and 1 so that no square overflows, and halved so that the width does not.
    half = high / 2 - low / 2
    shares = (ordered.clip(low, high) / 2 - low / 2) / np.where(half > 0, half, 1) * known
    mean = shares.sum(axis=1, dtype=np.float64) / np.maximum(count, 1)
    square = (shares**2).sum(axis=1, dtype=np.float64) / np.maximum(count, 1)
    found["mean"] = low[:, 0] + mean * half[:, 0] + mean * half[:, 0]
    found["spread"] = 2 * np.sqrt(np.maximum(square - mean**2, 0)) * half[:, 0]


def pooled(profiles: Profiles, pools: NDArray[np.int64]) -> Profiles:
    """Merge the profiles of each pool into one. `pools` has each profile's pool, numbered from 0."""
    out = np.zeros(pools.max() + 1, PROFILE)
    out["low"], out["high"] = np.inf, -np.inf
    for name, combine in (("low", np.minimum), ("high", np.maximum), ("distinct", np.maximum)):
        combine.at(out[name], pools, profiles[name])
    for name in ("valid", "sampled", "changes", "runs", "jumps"):
        np.add.at(out[name], pools, profiles[name])
    out["rms"] = pooled_rms(profiles["rms"], profiles["valid"], pools)
    shares = profiles["sampled"] / np.maximum(out["sampled"], 1)[pools]
    # The mean is taken about one of the pool's means, so that equal ones give that very number.
    has_samples = profiles["sampled"] > 0
    out["mean"][pools[has_samples]] = profiles["mean"][has_samples]
    moved = np.bincount(pools, shares * (profiles["mean"] / 2 - out["mean"][pools] / 2))
    out["mean"] = out["mean"] + moved + moved
    apart = np.hypot(profiles["spread"] / 2, profiles["mean"] / 2 - out["mean"][pools] / 2)
    out["spread"] = 2 * pooled_rms(apart * (shares > 0), profiles["sampled"], pools)
    return out


def pooled_rms(rms: Any, counts: Any, pools: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return the root mean square of each pool, from its members'. No square overflows or vanishes."""
    largest = np.zeros(pools.max() + 1)
    np.maximum.at(largest, pools, rms)
    scaled = rms / np.where(largest > 0, largest, 1)[pools]
    squares = np.bincount(pools, counts * scaled**2)
    return np.asarray(largest * np.sqrt(squares / np.maximum(np.bincount(pools, counts), 1)))


def look_like_labels(profiles: Profiles) -> NDArray[np.bool_]:
    """Return which slices have few values, or areas of one value with sharp borders.

    Slopes and noise have neither.
    """
    changes = np.maximum(profiles["changes"], 1)
    run_share = profiles["runs"] / changes
    jump_share = profiles["jumps"] / changes
    distinct = profiles["distinct"]
    few = (distinct <= FEW_VALUES) & (16 * distinct <= profiles["sampled"])
    # A line or a dot one pixel wide has a run only on the way out.
    thin = 4 * changes <= profiles["sampled"]
    sharp_borders = (run_share >= np.where(thin, 0.45, 0.6)) & (jump_share >= 0.5)
    areas = (changes >= MIN_CHANGES) & ((run_share >= 0.9) | sharp_borders)
    return np.asarray((few | areas) & (profiles["low"] < profiles["high"]))


def are_surely_labels(profiles: Profiles) -> NDArray[np.bool_]:
    """Return where nearly every change is a jump into an area. Counts and terraced slopes have steps of 1."""
    changes = profiles["changes"]
    mostly_runs = profiles["runs"] >= 0.8 * changes
    many_jumps = profiles["jumps"] >= 0.4 * changes
    return np.asarray((changes >= MIN_CHANGES) & mostly_runs & many_jumps)
