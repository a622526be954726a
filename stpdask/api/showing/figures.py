"""A store's main figures in words, for the viewer and for notebooks."""

from collections.abc import Mapping
from typing import Any

from stpdask.base.raster import Metadata
from stpdask.base.report import format_bytes
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model

_FIGURES = {
    "psnr": ("PSNR", "{:.2f} dB"),
    "relative_error": ("relative error", "{:.4g}"),
    "model_error": ("model error", "{:.4g}"),
    "compression_ratio": ("compression ratio", "{:,.2f}"),
    "cr": ("Cr", "{:.4g}"),
    "transform": ("transform", "{}"),
    "terms": ("terms", "{}"),
}


def figures_of(model: Model, info: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the main fields of a store's `info`, as names and text."""
    rows = [
        ("shape", f"{' x '.join(map(str, info['shape']))} {info['dtype']}, axes {info['axes']}"),
        ("kind", info["kind"]),
        ("block", " x ".join(map(str, info["block"]))),
    ]
    if isinstance(model, FactoredModel):
        rows.append(("rank", _ranks(model)))
    hidden = "model_error" if "relative_error" in info else None
    for field, (name, form) in _FIGURES.items():
        if info.get(field) is not None and field != hidden:
            rows.append((name, form.format(info[field])))
    if largest := largest_error_of(model):
        rows.append(("max abs error", largest))
    if estimated := info.get("estimated"):
        rows.append(("estimated", ", ".join(estimated).replace("_", " ")))
    if info["stored_bytes"]:
        rows.append(("size", f"{format_bytes(info['stored_bytes'])} for {format_bytes(info['raw_bytes'])}"))
    return rows + [("warning", text) for text in info.get("warnings", ())]


def largest_error_of(model: Model) -> str | None:
    """Write the largest error that a store recorded, in the source's units if all its slices share them."""
    error = model.manifest.figures.get("max_abs_error")
    if error is None:
        return None
    scales = {abs(scale) for scale, _ in model.metadata.packings}
    if len(scales) > 1:
        return f"{error:.6g} in stored numbers"
    units = units_of(model.metadata)
    unit = units[0] if len(units) == 1 else ""
    return f"{error * scales.pop():.6g} {unit}".strip()


def units_of(metadata: Metadata) -> list[str]:
    """Return the unit of each slice's values, or only one if they share it. The list repeats."""
    units = [band.units or metadata.values.units or "" for band in metadata.bands.each]
    if len(set(units)) > 1:
        return units
    return units[:1] or [metadata.values.units or ""]


def _ranks(model: FactoredModel) -> str:
    least, most = model.ranks.min(), model.ranks.max()
    text = str(most) if least == most else f"{least} to {most}"
    if model.ranks.shape[1] > 1:
        text += " for each term"
    return text
