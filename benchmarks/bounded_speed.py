"""The CPU time of whole `compress` calls under a bound and without loss, against SPERR, SZ3 and Pcodec.

Our time includes looking for fill values, coding, decoding and measuring every tile, and writing the store.
The peers only encode into memory, and check nothing. The bounds are 1/100 and 1/1000 of the range, and for
whole numbers at least 1. Times are medians of five rounds.

Decoding what was just coded is about half of an exact tile's time. A call also costs some tens of
milliseconds whatever its size, which shows on an input as small as turbulence.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

import stpdask
from benchmarks.inputs import geometric_mean, stacks
from benchmarks.page import check, table
from benchmarks.peer_codecs import Array
from benchmarks.timing import cpu_race

SHARES = (100, 1000)
"""A bound is the range over one of these, and for whole numbers at least 1."""


def _ours(array: Array, store: Path, **target: Any) -> Callable[[], int]:
    def work() -> int:
        with warnings.catch_warnings(action="ignore"):
            return stpdask.compress(array, store, overwrite=True, **target).stored_bytes

    return work


def _bounded(array: Array, bound: float, store: Path) -> list[float]:
    floats = np.ascontiguousarray(array, np.float32)
    wider = bound + 0.499 * (array.dtype.kind != "f")
    found = cpu_race(
        {
            "normal": _ours(array, store, max_abs_error=bound),
            "SPERR": lambda: len(imagecodecs.sperr_encode(floats, wider, "pwe", numthreads=1)),
            "low": _ours(array, store, max_abs_error=bound, effort="low"),
            "SZ3": lambda: len(imagecodecs.sz3_encode(floats, mode="abs", abs=wider)),
        }
    )
    size = {name: results[-1] for name, results in found.results.items()}
    return [
        found.time("normal") * 1e9 / array.size,
        found.ratio("normal", "SPERR"),
        size["SZ3"] / size["normal"],
        found.ratio("low", "SZ3"),
        size["SZ3"] / size["low"],
    ]


def _exact(array: Array, store: Path) -> list[float]:
    # Pcodec takes a list of numbers of 16 bits or more. It does best on them frame by frame.
    listed = np.moveaxis(array, 2, 0).astype(np.result_type(array, np.uint16), order="C").ravel()
    peer = partial(imagecodecs.pcodec_encode, listed)
    found = cpu_race({"ours": _ours(array, store, lossless=True), "Pcodec": lambda: len(peer())})
    size = found.results["Pcodec"][-1] / found.results["ours"][-1]
    return [found.time("ours") * 1e9 / array.size, found.ratio("ours", "Pcodec"), size]


def _table(headings: list[str], rows: dict[str, list[float]], targets: list[Any]) -> str:
    """The first figure of a row is its time. Each other may have a target, and whether that is a ceiling."""
    means = [geometric_mean(column) for column in zip(*rows.values(), strict=True)][1:]
    for heading, mean, target in zip(headings, means, targets, strict=True):
        if target:
            check(heading, mean, *target)
    lines = [[name, f"{row[0]:.0f}", *(f"{ratio:.2f}" for ratio in row[1:])] for name, row in rows.items()]
    lines.append(["**Geometric mean**", "", *(f"**{mean:.2f}**" for mean in means)])
    return table(["Input", "Our ns a sample", *headings], lines)


def run(folder: Path) -> str:
    bounded, exact = {}, {}
    for name, array in stacks():
        for share in SHARES:
            bound = float(np.ptp(array)) / share
            if array.dtype.kind != "f":
                bound = max(np.floor(bound), 1)
            bounded[f"{name}, bound {bound:.3g}"] = _bounded(array, bound, folder / "s")
        exact[name] = _exact(array, folder / "s")
    headings = ["Our CPU over SPERR's", "SZ3's bytes over ours", "With `--effort low`: over SZ3's CPU"]
    first = _table([*headings, "SZ3's bytes over those"], bounded, [(1, True), None, (3, True), (1.3, False)])
    second = _table(["Our CPU over Pcodec's", "Its bytes over ours"], exact, [(2.5, True), (1.06, False)])
    return f"{first}\n\n{second}"
