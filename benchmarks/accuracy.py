"""The default solver against the exact one, on every real data set."""

from pathlib import Path

import numpy as np

import stpdask
from benchmarks.data import PACKAGED, load
from benchmarks.page import check, table

SETTINGS = {
    "2x2, rank 20": (2, 20),
    "4x6, rank 100": (4, 6, 100),
    "10x10, rank 50": (10, 50),
    "32x32, rank 10": (32, 10),
}


def run(folder: Path) -> str:
    pictures = {name: load(name)[:2400, :3000] for name in PACKAGED}
    pictures["bunny"] = pictures["bunny"][..., :16]
    pictures["a patch of marble on black"] = np.pad(
        pictures["marble"][600:800, 2700:], ((2100, 100), (1500, 1200), (0, 0))
    )
    rows, ratios = [], []
    for name, a in pictures.items():
        rows.append([name])
        for *block, rank in SETTINGS.values():
            options = {"block": block, "rank": min(rank, min(a.shape[:2]) // max(block) // 2)}
            default, exact = (stpdask.decompose(a, solver=solver, **options) for solver in ("auto", "exact"))
            found, true = default.singular_values(), exact.singular_values()
            low = (1 - found[true > 1e-5 * true.max()] / true[true > 1e-5 * true.max()]).max()
            ratios.append(default.model_error / exact.model_error)
            rows[-1].append(f"{ratios[-1]:.4f}; {100 * max(low, 0):.1f}%")
    check("the default solver's error over the exact one's", max(ratios), 1.01, at_most=True)
    return table(["Input", *SETTINGS], rows)
