"""The default solver against the exact one, on every real data set.

Pictures are cropped to 2400 x 3000, and bunny to 16 frames. A rank is lowered to half the smaller side of B
where it would be more.
"""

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
    pictures["noise"] = np.random.default_rng(0).integers(-99, 100, (2400, 3000, 3), np.int8)
    rows, ratios, leading = [], [], []
    for name, a in pictures.items():
        rows.append([name])
        for *block, rank in SETTINGS.values():
            options = {"block": block, "rank": min(rank, min(a.shape[:2]) // max(block) // 2)}
            default, exact = (stpdask.decompose(a, solver=solver, **options) for solver in ("auto", "exact"))
            found, true = default.singular_values(), exact.singular_values()
            low = np.where(true > 1e-5 * true.max(), 1 - found / np.where(true, true, 1), 0).clip(0)
            leading.append(low[:, : (low.shape[1] + 1) // 2].max())
            ratios.append(default.model_error / exact.model_error)
            rows[-1].append(f"{ratios[-1]:.4f}; {100 * leading[-1]:.2f}%; {100 * low.max():.1f}%")
    check("the default solver's error over the exact one's", max(ratios), 1.01, at_most=True)
    check("its shortfall in the leading half of the values", max(leading), 0.01, at_most=True)
    return table(["Input", *SETTINGS], rows)
