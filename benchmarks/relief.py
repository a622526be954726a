"""Library calls on relief, 4000 x 6000 x 3, in memory.

The input is a NumPy array. All but the SciPy peers are called once to warm up. Plain SciPy is a complex128
FFT, `svds` of each rearranged slice and `svds` of each B, so its errors are the exact solver's. Dask factors
each whole channel, so its factors are ten times the size of ours and its error is lower. The peers are in
peers.py.
"""

from functools import partial
from pathlib import Path

import numpy as np

import stpdask
from benchmarks import peers
from benchmarks.data import load
from benchmarks.page import Comparison, comparisons
from benchmarks.timing import race


def run(folder: Path) -> str:
    a = np.ascontiguousarray(load("relief")[:4000, :6000])
    settings = {"10x10": (10, 50), "4x4": (4, 100), "T-SVD": (1, 50), "T-SVD 100": (1, 100)}
    ours = {
        name: partial(stpdask.decompose, a, block=block, rank=rank)
        for name, (block, rank) in settings.items()
    }
    theirs = {
        "Dask": partial(peers.dask_channels, a, 50),
        "TensorLy": partial(peers.tucker, a, 50),
    }
    for warm_up in (ours | theirs).values():
        warm_up()
    typed = {
        "typed 10x10": partial(peers.algorithm_4, a, (10, 10), 50),
        "typed 4x4": partial(peers.algorithm_4, a, (4, 4), 100),
        "typed T-SVD": partial(peers.t_svd, a, 50),
    }
    found = race(ours | theirs | typed)

    def error(name: str) -> float:
        result = found.results[name][-1]
        return result.model_error if name in ours else float(np.linalg.norm(result() - a) / np.linalg.norm(a))

    def row(work: str, mine: str, against: str, other: str, target: float | None) -> Comparison:
        note = f"error {error(mine):.5f} against {error(other):.5f}"
        return Comparison(
            work, against, found.time(mine), found.time(other), found.ratio(other, mine), target, note=note
        )

    ten, four, scipy = "10x10, rank 50", "4x4, rank 100", "plain SciPy"
    return comparisons(
        "relief",
        [
            row(ten, "10x10", scipy, "typed 10x10", 150),
            row(four, "4x4", scipy, "typed 4x4", 100),
            row(ten, "10x10", "Dask `svd_compressed`", "Dask", 5),
            row(ten, "10x10", "TensorLy `partial_tucker`", "TensorLy", 15),
            row("T-SVD, rank 50", "T-SVD", "plain SciPy", "typed T-SVD", 15),
            row(ten, "10x10", "our T-SVD", "T-SVD", None),
            row(four, "4x4", "our T-SVD", "T-SVD 100", None),
        ],
    )
