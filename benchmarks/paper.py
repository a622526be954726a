"""The sweeps of the paper's experiments, set beside its Tables 4 and 5.

The pictures are crops of relief and elephants to the paper's sizes, except that 5400 rows stand in for 6000.
Our times are medians of three library calls on threads, from the JPEG file to the store, so they include
decoding. The paper's are from its authors' own code and machine. "Equal storage" is the T-SVD at the rank
whose Cr is nearest the STP-SVD's.

Table 4 is at equal storage too. The gap at equal rank is widest on elephants, whose fine detail one Kronecker
term cannot hold. In Table 5, SSIM prefers the T-SVD's smooth blur to the STP-SVD's blocks.
"""

from pathlib import Path
from typing import Any

import stpdask
from benchmarks.data import fetch
from benchmarks.page import table

CONFIGS = Path(__file__).parent.parent / "configs"
# Seconds, relative error, PSNR and SSIM of the STP-SVD, then of the T-SVD, as Chen, Vong and Xie print them.
PRINTED = [
    ((15.9, 0.2117, 25.34, 0.7981), (119.7, 0.2169, 25.28, 0.7026)),
    ((24.3, 0.0442, 35.14, 0.9764), (43.0, 0.0430, 35.34, 0.9773)),
    ((5.4, 0.1311, 26.27, 0.7358), (10.5, 0.1262, 26.58, 0.7538)),
    ((41.5, 0.0597, 28.91, 0.9548), (110.9, 0.0583, 29.10, 0.9580)),
    ((6.9, 0.0396, 33.55, 0.8520), (28.2, 0.0381, 33.82, 0.8551)),
    ((39.9, 0.1173, 26.03, 0.8696), (97.9, 0.1108, 26.50, 0.8788)),
]
FIGURES = ("seconds", "relative_error", "psnr", "ssim")


def _cells(values: Any) -> list[str]:
    return [format(value, style) for value, style in zip(values, (".3g", ".4f", ".2f", ".4f"), strict=True)]


def run(folder: Path) -> str:
    pictures = []
    for number in (1, 2):
        paths = {"output": folder / str(number)}
        for index, name in enumerate(
            ["relief"] if number == 1 else ["relief", "elephants", "relief", "relief", "relief"]
        ):
            paths[f"inputs.{index}.path"] = fetch(name)
        runs = stpdask.sweep(CONFIGS / f"paper-experiment-{number}.yaml", set=paths, quiet=False).runs
        pictures += [
            [row for row in runs if row.input == name] for name in dict.fromkeys(row.input for row in runs)
        ]
    lines = []
    for rows, printed in zip(pictures, PRINTED, strict=True):
        for place, row in enumerate(rows):
            method = [f"STP-SVD {row.block}", "T-SVD", "T-SVD, equal storage"][place]
            theirs = _cells(printed[place]) if place < 2 else [""] * 4
            ours = _cells(row[name] for name in FIGURES)
            lines.append(["" if place else row.input, method, str(row.rank), f"{row.cr:.4f}", *ours, *theirs])
    headings = ["Seconds", "Error", "PSNR", "SSIM"]
    return table(
        ["Our picture", "Method", "Rank", "Cr", *headings, *(f"Paper: {name}" for name in headings)], lines
    )
