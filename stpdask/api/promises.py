"""What a store promised of its source, and whether the two bear that out."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stpdask.api.results.sources import compress_settings, recorded_settings, rounding_error
from stpdask.base.meaning.codes import are_all_codes
from stpdask.base.meaning.fields import to_json
from stpdask.base.meaning.metadata import FILE_NAMES
from stpdask.base.raster import Metadata
from stpdask.base.report import to_json_value
from stpdask.base.settings import CompressSettings
from stpdask.base.settings.compress import PHOTOGRAPH_PSNR
from stpdask.io.source import LeftOut, Source
from stpdask.kernels.quality import metrics
from stpdask.kernels.quality.comparison import COUNT, ERROR, HIGH, LOW, MAX_ERROR, NORM, Sums, total_of
from stpdask.kernels.samples.fill_values import is_customary
from stpdask.passes.against_source import Findings
from stpdask.passes.compress.channels import Channels
from stpdask.store.model import Model
from stpdask.store.quad_ans import QuadAnsModel

MEASURED_SLACK = 1e-4
"""The share by which an error may exceed the one that its store measured. Sums in another order differ so."""
MODEL_SLACK = 0.01
"""The same for a model's error, which is worked out from its factors and not from its pixels."""
_NOT_COMPARED = ("nodata", "other_nodata", "shared_mask", "labels", "packing_dtype", "objective_power")
"""Holes are compared apart. The others only say more of the same pixels."""
_OF_THE_VALUES = ("units", "scale", "offset", "valid_range")
"""With these the same numbers mean something else, so the store may not add them either."""


def promise_of(model: Model) -> CompressSettings:
    """Return the store's target as that of `compress`. A rank or a ratio promises no error, and has none."""
    if model.manifest.kind != "compress":
        return CompressSettings(max_error=recorded_settings(model).get("max_error"))
    settings = compress_settings(model)
    if model.manifest.figures.get("default") == "photograph":
        return CompressSettings(psnr=PHOTOGRAPH_PSNR)
    is_lossy = settings.psnr or settings.max_error or settings.ratio or settings.max_abs_error
    # Earlier releases approximated codes, and recorded that error.
    all_codes = are_all_codes(model.metadata, model.layout.dtype)
    exact_codes = all_codes and not model.manifest.figures["relative_error"]
    if is_lossy and not exact_codes:
        return settings
    return CompressSettings(lossless=True)


def describe_promise(promise: CompressSettings) -> str:
    if promise.lossless:
        return "an exact copy"
    parts = []
    if promise.psnr:
        parts.append(f"a PSNR of {promise.psnr:g} dB")
    if promise.max_error:
        parts.append(f"a relative error of {promise.max_error:g}")
    if promise.per:
        parts[-1] += f" for each index of {promise.per}"
    if promise.max_abs_error:
        parts.append(f"no sample off by more than {promise.max_abs_error:g}")
    return " and ".join(parts) or "the error that it records, which has no bound for any one sample"


def missing_from(model: Model, source: Source) -> Iterator[str]:
    """Name what the source has and the store does not, as far as headers tell."""
    for note in source.notes:
        if isinstance(note, LeftOut):
            yield f"not all of it was read ({note.for_caller()})"
    theirs, ours = _compared_fields(source.metadata), _compared_fields(model.metadata)
    if differing := [name for name in theirs if theirs[name] != ours.get(name)]:
        yield f"the store lacks its {', '.join(differing)}, so it is of another source, or an older release"
    if added := [name for name in _OF_THE_VALUES if name in ours and name not in theirs]:
        yield f"the store has {', '.join(added)}, and the source does not"
    declared, marked = _markers(source.metadata), _markers(model.metadata)
    for value in declared - marked:
        yield f"it marks {value:.10g} as missing, and the store does not"
    for value in marked - declared:
        if not is_customary(value):
            yield f"the store marks {value:.10g} as missing, and the source does not"


def _compared_fields(metadata: Metadata) -> dict[str, Any]:
    """Return the fields that a store and its source must share.

    Names of files are left out: they may have changed since, and an anonymous store never had them.
    """
    metadata = metadata.without_part(FILE_NAMES)
    fields = dict(to_json(metadata))
    if metadata.description:
        fields["description"] = metadata.described()
    return {name: value for name, value in to_json_value(fields).items() if name not in _NOT_COMPARED}


def _markers(metadata: Metadata) -> set[int | float]:
    values = (metadata.holes.nodata, *metadata.holes.other_nodata)
    return {value for value in values if value is not None and math.isfinite(value)}


def breaches(model: Model, promise: CompressSettings, found: Findings) -> Iterator[str]:
    """Name each way in which the store's pixels are further from the source's than they may be."""
    sums = found.sums
    alpha = _exact_slices(model)
    largest = float(sums[:, MAX_ERROR].max())
    place = f"slice {int(sums[:, MAX_ERROR].argmax())}"
    if found.moved_holes:
        yield f"{found.moved_holes:,} sample(s) are missing in one and not in the other"
    elif promise.lossless:
        if found.changed_bits and largest:
            yield f"{found.changed_bits:,} sample(s) differ, by up to {largest:.7g} in {place}"
        elif found.changed_bits:
            yield f"{found.changed_bits:,} sample(s) differ, in their bits, though not in value"
    elif found.changed_kept:
        yield f"{found.changed_kept:,} codes or fill values differ"
    elif sums[alpha, MAX_ERROR].any():
        yield "its alpha differs"
    elif promise.max_abs_error and not largest <= promise.max_abs_error:
        yield f"a sample of {place} is off by {largest:.7g}"
    elif missed := list(_missed_targets(model, promise, sums, alpha)):
        yield missed[0]
    else:
        yield from _worse_than_recorded(model, sums)


def _exact_slices(model: Model) -> Any:
    """Return which slices are stored exactly, and so count in no figure.

    These are the alpha slices, except in a store of factors or of the first release's coder.
    """
    alpha = metrics.alpha_slices(model.layout, model.metadata)
    if model.manifest.kind == "compress" and not isinstance(model, QuadAnsModel):
        return alpha
    return np.zeros_like(alpha)


def figures_of(model: Model, sums: Sums) -> dict[str, float]:
    """Return the measured figures, over the samples that the store's own are for."""
    total = total_of(sums[~_exact_slices(model)])
    peak = model.manifest.figures.get("data_range") or _peak(model, total)
    return {
        "relative_error": _relative(total),
        "psnr": metrics.psnr(total[ERROR], int(total[COUNT]), peak),
        "max_abs_error": float(sums[:, MAX_ERROR].max()),
    }


def _relative(total: list[float]) -> float:
    if not total[ERROR]:
        return 0.0
    return total[ERROR] / total[NORM] if total[NORM] else math.inf


def _peak(model: Model, total: list[float]) -> float:
    return metrics.default_range(model.layout.dtype, model.metadata.values.bits, total[LOW], total[HIGH])


def _missed_targets(model: Model, promise: CompressSettings, sums: Sums, alpha: Any) -> Iterator[str]:
    """Name each miss of the PSNR or the relative error: of the whole, or of each index of `promise.per`."""
    channels = Channels(model.layout, model.metadata)
    axes = promise.per or ""
    indices = channels.indices(axes)
    # The slices without alpha are sorted by index, and split where that changes.
    order = np.flatnonzero(~alpha)[np.argsort(indices[~alpha], kind="stable")]
    boundaries = np.flatnonzero(np.diff(indices[order])) + 1
    for members in np.split(order, boundaries):
        total = total_of(sums[members])
        if not total[ERROR]:
            continue
        name = channels.name(axes, int(indices[members[0]]))
        own_range = total[HIGH] - total[LOW] if axes else _peak(model, total)
        psnr = metrics.psnr(total[ERROR], int(total[COUNT]), promise.data_range or own_range)
        if promise.psnr and not psnr >= promise.psnr:
            yield f"{name} has a PSNR of {psnr:.3f} dB"
        if promise.max_error and not _relative(total) <= promise.max_error * (1 + MEASURED_SLACK):
            yield f"{name} has a relative error of {_relative(total):.5g}"


def _worse_than_recorded(model: Model, sums: Sums) -> list[str]:
    """Name the first figure that is worse than the store recorded, if any is.

    A target can still be met by a source that has changed since, or by one that is much like it.
    """
    recorded = model.manifest.figures
    found = figures_of(model, sums)
    for name in ("max_abs_error", "relative_error"):
        if recorded.get(name) is not None and not found[name] <= recorded[name] * (1 + MEASURED_SLACK):
            return [_changed(name, found[name], recorded[name])]
    if recorded.get("relative_error") is None:
        total = total_of(sums)
        allowed = recorded["model_error"] * total[NORM] * (1 + MODEL_SLACK)
        allowed += rounding_error(model, total[NORM], total[COUNT])
        if not total[ERROR] <= allowed:
            return [_changed("relative_error", found["relative_error"], recorded["model_error"])]
    return []


def _changed(name: str, found: float, recorded: float) -> str:
    return (
        f"its {name} is {found:.5g} and the store recorded {recorded:.5g}, "
        "so this is not the source as it was stored"
    )
