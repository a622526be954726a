"""Sizes at equal measured PSNR: each peer's bytes over ours.

Every byte of our store is counted, and a peer's size is taken at the PSNR that we measured. All peers are
those of imagecodecs. JPEG has optimised Huffman tables and the better of 4:2:0 and 4:4:4. AVIF is 4:4:4 at
speed 6. Pictures are cropped to at most 4000 x 6000, and bunny to 480 x 640 x 64.
"""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.inputs import geometric_mean, ours, pictures, stacks
from benchmarks.page import check, picture, table
from benchmarks.peer_codecs import PEERS, Array, Curve, psnr

QUALITIES = {"pines": (40, 48), "turbulence": (50, 70)}
TARGETS = {"JPEG": 1, "JPEG 2000": 1.15, "AVIF": 1.1, "SZ3": 1.3}

Ratios = dict[str, dict[str, float]]
"""By case and by peer."""


def _measure(
    array: Array, curves: dict[str, list[Curve]], **settings: Any
) -> tuple[int, float, dict[str, float]]:
    """Our bytes and PSNR, and each peer's bytes over them."""
    with warnings.catch_warnings(action="ignore"):
        size, copy = ours(array, **settings)
    reached = psnr(array, copy)
    return (
        size,
        reached,
        {peer: min(filter(None, (c.size_at(reached) for c in own))) / size for peer, own in curves.items()},
    )


def _compare(inputs: Iterable[tuple[str, Array]], peers: tuple[str, ...], low: bool) -> tuple[str, Ratios]:
    lines, ratios, quick = [], {}, []
    for name, array in inputs:
        curves = {
            peer: [Curve(f"{name} {peer} {n}", array, v) for n, v in enumerate(PEERS[peer])] for peer in peers
        }
        for target in QUALITIES.get(name, (32, 38)):
            size, reached, found = _measure(array, curves, psnr=target)
            ratios[f"{name}, {target} dB"] = found
            figures = [f"{reached:.2f}", f"{size:,}", f"{array.nbytes / size:.1f}"]
            lines.append([name, *figures, *(f"{ratio:.2f}" for ratio in found.values())])
            if low:
                quick.append(_measure(array, curves, psnr=target, effort="low")[2])
    means = {peer: geometric_mean(found[peer] for found in ratios.values()) for peer in peers}
    for peer in means.keys() & TARGETS.keys():
        check(f"{peer}'s bytes over ours", means[peer], TARGETS[peer])
    lines.append(["**Geometric mean**", "", "", "", *(f"**{mean:.2f}**" for mean in means.values())])
    if low:
        figures = [f"{geometric_mean(found[peer] for found in quick):.2f}" for peer in peers]
        lines.append(["The same with `--effort low`", "", "", "", *figures])
    return table(["Input", "PSNR", "Our bytes", "Ratio", *peers], lines), ratios


def run(folder: Path) -> str:
    flat, flat_ratios = _compare(pictures(), ("JPEG", "JPEG 2000", "HTJ2K", "AVIF"), low=True)
    deep, deep_ratios = _compare(stacks(), ("SZ3", "SPERR"), low=False)
    check("JPEG 2000's on the worst picture", min(found["JPEG 2000"] for found in flat_ratios.values()), 0.95)
    check("SPERR's on the worst stack", min(found["SPERR"] for found in deep_ratios.values()), 1)

    cases = flat_ratios | deep_ratios
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    for peer, marker in zip(PEERS, "osD^vP", strict=True):
        points = [(place, found[peer]) for place, found in enumerate(cases.values()) if peer in found]
        axes.plot(*zip(*points, strict=True), marker, label=peer, fillstyle="none")
    axes.axhline(1, color="black", linewidth=1)
    axes.set_xticks(range(len(cases)), list(cases), rotation=40, ha="right", fontsize=8)
    axes.set(yscale="log", ylabel="the peer's bytes over ours")
    axes.set_yticks([1, 2, 4, 8], ["1", "2", "4", "8"])
    axes.minorticks_off()
    axes.legend(frameon=False, ncols=6, fontsize=8)
    return f"{flat}\n\n{deep}\n\n{picture('sizes', figure)}"
