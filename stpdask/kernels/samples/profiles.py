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
"""Of a slice. The first three are of all its valid samples, the others of some of its rows.

`spread` is a standard deviation that the outermost samples do not set. Of the `changes` between neighbours,
`runs` are followed by an equal sample, and `jumps` are of more than 1.
"""
Profiles = NDArray[np.void]

OUTERMOST = 0.005
"""The share of samples at each end that counts as no further out than the next."""
FEW_VALUES = 16


def profile(planes: NDArray[Any], holes: NDArray[np.bool_] | None, parts: int, samples: int) -> Profiles:
    """Of real planes, with rows of about so many samples. Both `parts` of a complex slice count."""
    slices, width = len(planes) // parts, planes.shape[2]
    planes, found = planes.reshape(slices, -1, width), np.zeros(slices, PROFILE)
    if holes is None:
        count, low, high = planes[0].size, planes.min(axis=(1, 2)), planes.max(axis=(1, 2))
        rms = norms(planes)[:, 0]
    else:
        holes = holes.reshape(planes.shape)
        count = planes[0].size - np.count_nonzero(holes, axis=(1, 2))
        low, high, rms = np.tile([[np.inf], [-np.inf], [0.0]], slices)
        for index in np.flatnonzero(count):
            known = planes[index][~holes[index]]
            low[index], high[index], rms[index] = known.min(), known.max(), norms(known[None, None])[0, 0]
    found["low"], found["high"], found["valid"] = low, high, count // parts
    with np.errstate(over="ignore"):
        found["rms"] = np.minimum(rms * parts**0.5, np.finfo(float).max)

    stride = min(planes[0].size // max(samples // slices, 1024), planes.shape[1] // 2) | 1
    rows = planes[:, stride // 2 :: stride]
    hidden = np.zeros(rows.shape, bool) if holes is None else holes[:, stride // 2 :: stride]
    _count_changes(found, rows, hidden)
    _measure_spread(found, rows.reshape(slices, -1), hidden.reshape(slices, -1))
    return found


def _count_changes(found: Profiles, rows: NDArray[Any], hidden: NDArray[np.bool_]) -> None:
    before, here, after = rows[..., :-2], rows[..., 1:-1], rows[..., 2:]
    unknown = hidden[..., :-2] | hidden[..., 1:-1] | hidden[..., 2:]
    changes = (here != before) & ~unknown
    with np.errstate(all="ignore"):
        jumps = np.maximum(here, before) - np.minimum(here, before) != 1
    for name, where in (
        ("changes", changes),
        ("runs", changes & (here == after)),
        ("jumps", changes & jumps),
    ):
        found[name] = np.count_nonzero(where, axis=(1, 2))


def _measure_spread(found: Profiles, values: NDArray[Any], hidden: NDArray[np.bool_]) -> None:
    count = found["sampled"] = values.shape[1] - np.count_nonzero(hidden, axis=1)
    ordered = values.astype(np.float32 if values.itemsize <= 2 else np.float64)
    ordered[hidden] = np.inf
    ordered.sort(axis=1)
    known = np.isfinite(ordered)
    found["distinct"] = np.count_nonzero((ordered[:, 1:] != ordered[:, :-1]) & known[:, 1:], axis=1) + (
        count > 0
    )
    left_out, every = (OUTERMOST * count).astype(int), np.arange(len(count))
    low, high = (np.where(count, ordered[every, at], 0)[:, None] for at in (left_out, count - 1 - left_out))
    # From 0 to 1, so that no square overflows. In halves, so that the width does not.
    half = high / 2 - low / 2
    shares = (ordered.clip(low, high) / 2 - low / 2) / np.where(half > 0, half, 1) * known
    mean, square = (each.sum(axis=1, dtype=np.float64) / np.maximum(count, 1) for each in (shares, shares**2))
    found["mean"] = low[:, 0] + mean * half[:, 0] + mean * half[:, 0]
    found["spread"] = 2 * np.sqrt(np.maximum(square - mean**2, 0)) * half[:, 0]


def pooled(profiles: Profiles, pools: NDArray[np.int64]) -> Profiles:
    """One profile for each pool of them. Pools are numbered from 0."""
    out = np.zeros(pools.max() + 1, PROFILE)
    out["low"], out["high"] = np.inf, -np.inf
    for name, combine in (("low", np.minimum), ("high", np.maximum), ("distinct", np.maximum)):
        combine.at(out[name], pools, profiles[name])
    for name in ("valid", "sampled", "changes", "runs", "jumps"):
        np.add.at(out[name], pools, profiles[name])
    out["rms"] = pooled_rms(profiles["rms"], profiles["valid"], pools)
    shares = profiles["sampled"] / np.maximum(out["sampled"], 1)[pools]
    # About one of the means, so that equal ones give that very number.
    out["mean"][pools[profiles["sampled"] > 0]] = profiles["mean"][profiles["sampled"] > 0]
    moved = np.bincount(pools, shares * (profiles["mean"] / 2 - out["mean"][pools] / 2))
    out["mean"] = out["mean"] + moved + moved
    apart = np.hypot(profiles["spread"] / 2, profiles["mean"] / 2 - out["mean"][pools] / 2)
    out["spread"] = 2 * pooled_rms(apart * (shares > 0), profiles["sampled"], pools)
    return out


def pooled_rms(rms: Any, counts: Any, pools: NDArray[np.int64]) -> NDArray[np.float64]:
    """The root mean square of each pool, from those of its members. No square overflows or vanishes."""
    largest = np.zeros(pools.max() + 1)
    np.maximum.at(largest, pools, rms)
    squares = np.bincount(pools, counts * (rms / np.where(largest > 0, largest, 1)[pools]) ** 2)
    return np.asarray(largest * np.sqrt(squares / np.maximum(np.bincount(pools, counts), 1)))


def look_like_labels(profiles: Profiles) -> NDArray[np.bool_]:
    """Few values, or areas of one value with sharp borders. Slopes and noise have neither."""
    changes, distinct = np.maximum(profiles["changes"], 1), profiles["distinct"]
    runs, jumps = profiles["runs"] / changes, profiles["jumps"] / changes
    few = (distinct <= FEW_VALUES) & (16 * distinct <= profiles["sampled"])
    # A line or a dot one pixel wide has a run only on the way out.
    thin = 4 * changes <= profiles["sampled"]
    areas = (changes >= 16) & ((runs >= 0.9) | ((runs >= np.where(thin, 0.45, 0.6)) & (jumps >= 0.5)))
    return np.asarray((few | areas) & (profiles["low"] < profiles["high"]))


def are_surely_labels(profiles: Profiles) -> NDArray[np.bool_]:
    """Return where nearly every change is a jump into an area. Counts and terraced slopes have steps of 1."""
    changes = profiles["changes"]
    return np.asarray(
        (changes >= 16) & (profiles["runs"] >= 0.8 * changes) & (profiles["jumps"] >= 0.4 * changes)
    )
