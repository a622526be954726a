"""Quality against size and against time, for one input."""

import io
from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]


def _series(row: Row) -> str:
    if row["command"] == "compress":
        return "compress"
    kind = "to an error" if row["max_error"] else f"{row['terms']} terms" if row["terms"] > 1 else ""
    return " ".join(
        filter(None, ["decompose", row["block"], row["transform"] * (row["transform"] != "dft"), kind])
    )


def chart(rows: list[Row]) -> bytes:
    """An SVG picture. It holds no text from users."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    by_psnr = all(row["psnr"] is not None or row["relative_error"] == 0 for row in rows)
    quality = "psnr" if by_psnr and any(row["psnr"] is not None for row in rows) else "relative_error"
    series: dict[str, list[Row]] = {}
    for row in rows:
        if row[quality] is not None:
            series.setdefault(_series(row), []).append(row)
    figure = Figure(figsize=(11.5, 3.6))
    size, time = figure.subplots(
        1,
        2,
        sharey=True,
        gridspec_kw={"left": 0.06, "right": 0.77, "bottom": 0.15, "top": 0.97, "wspace": 0.06},
    )
    for index, (label, members) in enumerate(series.items()):
        members.sort(key=lambda row: row["stored_bytes"])
        values, marker = [row[quality] for row in members], "osD^v"[index // 10 % 5]
        size.plot([row["stored_bytes"] for row in members], values, marker=marker, label=label)
        time.plot([row["seconds"] for row in members], values, marker=marker, linestyle="none")
    size.set(
        xscale="log", xlabel="size on disk", ylabel="PSNR (dB)" if quality == "psnr" else "relative error"
    )
    size.xaxis.set(
        major_locator=LogLocator(subs=(1, 3)),
        major_formatter=EngFormatter("B"),
        minor_formatter=NullFormatter(),
    )
    time.set(xlabel="seconds, shared in part" if any(row["shared"] for row in rows) else "seconds", xlim=0)
    for axes in (size, time):
        axes.grid(alpha=0.3)
    figure.legend(loc="upper left", bbox_to_anchor=(0.775, 0.98), frameon=False, fontsize=9)
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
