"""The table and plot of `benchmarks.compression`."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.compression import PEERS, geometric_means, sizes
from benchmarks.page import picture, table


def run(folder: Path) -> str:
    rows = sizes()
    cases: dict[tuple[str, int], dict[str, dict]] = {}
    for row in rows:
        cases.setdefault((row["input"], row["target"]), {})[row["codec"]] = row
    lines = []
    for (name, _), codecs in cases.items():
        ours = codecs["stpdask"]
        peers = [f"{codecs[peer]['times_ours']:.2f}" if peer in codecs else "" for peer in PEERS]
        lines.append([name, f"{ours['psnr']:.2f}", f"{ours['bytes']:,}", f"{ours['ratio']:.1f}", *peers])
    means = geometric_means(rows)
    lines.append(["**Geometric mean**", "", "", "", *(f"**{means[peer]:.2f}**" for peer in PEERS)])

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for peer, marker in zip(PEERS, "osD^", strict=True):
        points = [
            (place, codecs[peer]["times_ours"])
            for place, codecs in enumerate(cases.values())
            if peer in codecs
        ]
        axes.plot(*zip(*points, strict=True), marker, label=peer)
    axes.axhline(1, color="black", linewidth=1)
    axes.set_xticks(
        range(len(cases)),
        [f"{name} {target} dB" for name, target in cases],
        rotation=40,
        ha="right",
        fontsize=8,
    )
    axes.set(yscale="log", ylabel="the peer's bytes over ours")
    axes.set_yticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
    axes.minorticks_off()
    axes.legend(frameon=False, ncols=4, fontsize=8)
    return f"{table(['Input', 'PSNR', 'Our bytes', 'Ratio', *PEERS], lines)}\n\n{picture('sizes', figure)}"
