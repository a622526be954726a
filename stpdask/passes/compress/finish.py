"""From a coding of every tile to a store's manifest, and its size on disk before it is written."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stpdask.base.settings import CompressSettings
from stpdask.kernels.coding import describe_recipes
from stpdask.kernels.quality.metrics import psnr, worst_slice
from stpdask.kernels.samples.kept import Kept
from stpdask.kernels.samples.profiles import Profiles, pooled_rms
from stpdask.passes.compress.channels import Channels
from stpdask.passes.compress.code import State
from stpdask.passes.compress.harm import harms
from stpdask.passes.compress.survey import Survey
from stpdask.passes.compress.targets import data_range, overall
from stpdask.plan.compress import CompressPlan
from stpdask.store.compressed import CODER, KEPT, describe_model, make_prologue
from stpdask.store.fields import Default, Figures, StreamFields
from stpdask.store.manifest import Manifest, envelope_bytes
from stpdask.store.stream import STREAM, stream_bytes, stream_spec


@dataclass(frozen=True)
class Finishing:
    plan: CompressPlan
    settings: CompressSettings
    channels: Channels
    kept: Kept
    default: Default | None
    """What was taken where the user gave no target."""

    def manifest(self, state: State, seen: Survey) -> Manifest:
        profiles = seen.profiles
        prologue = len(make_prologue(state["lengths"]))
        block, transform = describe_recipes(state["recipe"])
        holes = bool(profiles["valid"].sum() < math.prod(self.plan.shape))
        size = prologue + int(state["lengths"].sum())
        model = describe_model(
            self.plan.tile, block, holes, bool(self.settings.max_abs_error), prologue, size
        )
        figures = self._figures(state, profiles) | {"cr": None, "transform": transform}
        if self.default:
            figures["default"] = self.default
        features: tuple[str, ...] = (CODER,)
        if seen.has_kept:
            model["kept"] = asdict(self.kept)
            features += (KEPT,)
        return Manifest("compress", features, self.channels.layout, self.channels.metadata, model, figures)

    def weigh(self, state: State, seen: Survey, provenance: dict[str, Any], passes: list[str]) -> int:
        """The bytes on disk, to within a few. Real times and task counts must not steer a result."""
        timed = {"passes": {name: {"seconds": 0.123, "tasks": 1} for name in passes}, "seconds": 1.234}
        manifest = replace(self.manifest(state, seen), provenance=provenance | timed)
        spec = stream_spec(cast(StreamFields, manifest.model)["size"])
        return stream_bytes(spec) + envelope_bytes(manifest, {STREAM: spec})

    def _slice_errors(self, state: State, profiles: Profiles) -> NDArray[np.float64]:
        """The root mean square over each slice's valid samples."""
        depth = self.plan.tile[2]
        slices = (state["tile"] % self.plan.tiles.counts[2] * depth)[:, None] + np.arange(depth)
        rms = pooled_rms(state["errors"][..., 0].ravel(), np.repeat(state["samples"], depth), slices.ravel())
        return np.asarray(
            rms[: len(profiles)] * np.sqrt(math.prod(self.plan.shape[:2]) / np.maximum(profiles["valid"], 1))
        )

    def _figures(self, state: State, profiles: Profiles) -> Figures:
        errors, counted = self._slice_errors(state, profiles), ~self.channels.alpha
        whole, valid = overall(profiles[counted]), profiles["valid"] * counted
        error = float(pooled_rms(errors, valid, np.zeros(len(errors), np.int64))[0])
        peak = data_range(self.settings, self.channels.layout, self.channels.metadata.values.bits, whole)
        halves = np.maximum(profiles["high"] / 2 - profiles["low"] / 2, 0)
        worst, lowest = worst_slice(errors / 2, valid > 0, halves)
        relative = step = 0.0
        if error:
            relative, step = _short(error / whole["rms"]), _typical_step(state, error)
        figures = Figures(
            psnr=_short(psnr(error, 1, min(peak, np.finfo(float).max))),
            relative_error=relative,
            model_error=relative,
            data_range=peak,
            step=step,
            max_abs_error=float(state["errors"][..., 1].max()),
            worst_slice=worst,
            worst_slice_psnr=_short(lowest),
        )
        if warnings := harms(self.settings, self.channels, profiles, errors):
            figures["warnings"] = warnings
        return figures


def _typical_step(state: State, error: float) -> float:
    """Return the tiles' median step. Where each chose its own, return one that would leave this error."""
    octave = np.median(state["octave"])
    step = 2.0**octave if octave < math.inf else math.sqrt(12) * error
    return float(f"{step:.4g}")


def _short(figure: float) -> float:
    """A small store is judged by its bytes."""
    return float(f"{figure:.8g}")
