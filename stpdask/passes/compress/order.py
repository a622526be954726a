"""The passes of `compress`, in their order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpdask.base.meaning.codes import are_all_codes, valid_limits
from stpdask.base.messages import Flag
from stpdask.base.settings import CompressSettings
from stpdask.base.settings.compress import PHOTOGRAPH_PSNR
from stpdask.io.source import Source
from stpdask.kernels.samples.fill_values import fill_values, may_have_fill, stand_apart
from stpdask.kernels.samples.kept import Kept
from stpdask.kernels.samples.profiles import are_surely_labels, pooled
from stpdask.passes.compress import demands
from stpdask.passes.compress.channels import Channels
from stpdask.passes.compress.code import Rounds, State
from stpdask.passes.compress.finish import Finishing
from stpdask.passes.compress.job import Job
from stpdask.passes.compress.pack import pack_stream
from stpdask.passes.compress.photograph import is_photograph, is_plain_picture, sampling_of
from stpdask.passes.compress.steering import FEW_TILES, steer
from stpdask.passes.compress.survey import Survey, gathered, survey
from stpdask.passes.compress.targets import Quality, Size, data_range, overall
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.compress import CompressPlan
from stpdask.store.arrays import ModelArrays
from stpdask.store.fields import Default
from stpdask.store.manifest import Manifest


@dataclass(frozen=True)
class Request:
    source: Source
    plan: CompressPlan
    settings: CompressSettings
    nodata: Any
    """As the user gave it."""
    provenance: dict[str, Any]
    """What the store will record of the run, as far as it is known."""


def compress_into(run: Run, request: Request, arrays: ModelArrays) -> Manifest:
    """stage, survey, code, adjust and pack, each where it is needed."""
    source, plan, target = request.source, request.plan, _likely_target(request)
    run.progress.expect(_passes(request, target))
    outside = None if target.is_exact else valid_limits(source.metadata, source.layout.dtype)
    job = Job(stage(run, source, plan.staging), plan, run.workspace, Kept(outside=outside))
    seen: Survey | None = None
    default: Default | None = None
    if request.settings.is_untargeted:
        target, seen = _default_target(run, job, target)
        default = "exact" if target.is_exact else "photograph"
    elif not target.is_exact:
        job, seen = _survey_for(run, job, request, target)
    elif not request.settings.is_exact:
        run.progress.note("Its samples are codes, so they are stored exactly under any target")
    channels = Channels(source.layout, source.metadata)
    demand = demands.bounded(target, channels)
    if target.per and seen:
        demand = demands.per_index(target, channels, seen.profiles)
    demand = replace(demand, quick=request.settings.effort == "low")
    rounds = Rounds(run, job, demand, profiling=not (seen and seen.complete))
    finishing = Finishing(plan, target, channels, job.kept, default)

    def latest() -> Survey:
        """Of every tile, once each has been coded."""
        if seen and (seen.complete or not rounds.described):
            return seen
        return gathered(job, rounds.described, True)

    def weigh(state: State) -> int:
        passes = [name for name in run.timings if name != "stage"]
        return finishing.weigh(state, latest(), request.provenance, [*passes, "pack"])

    if seen and _is_steered(target):
        state = steer(
            lambda: _goal(job, target, channels, latest(), weigh, bool(rounds.names) or seen.complete),
            rounds,
            seen,
            len(plan.tiles),
        )
    else:
        state = rounds.reach(np.arange(len(plan.tiles)), np.inf)
    pack_stream(run, plan, arrays, state)
    manifest = finishing.manifest(state, latest())
    if target.is_exact:
        manifest = _marked_if_labels(run, manifest, channels, latest())
    elif source.metadata.holes.masked:
        run.progress.note("The values that the mask hides are not kept; --lossless keeps them")
    return _with_warning_of_nodata(request, manifest, latest())


def _likely_target(request: Request) -> CompressSettings:
    """Return the target as far as the header tells. A plain picture may yet turn out to be no photograph."""
    settings, layout, metadata = request.settings, request.source.layout, request.source.metadata
    if are_all_codes(metadata, layout.dtype):
        return CompressSettings(lossless=True, data_range=settings.data_range)
    if not settings.is_untargeted:
        return settings
    if is_plain_picture(layout, metadata) and not (settings.per or settings.data_range):
        return CompressSettings(psnr=PHOTOGRAPH_PSNR)
    return CompressSettings(lossless=True, data_range=settings.data_range)


def _default_target(run: Run, job: Job, likely: CompressSettings) -> tuple[CompressSettings, Survey | None]:
    if not likely.is_exact:
        layout = job.source.layout
        seen = survey(run, job, "profile", False, sampling_of(layout), forecast=True)
        if is_photograph(layout, seen):
            run.progress.note(
                f"No target given: {PHOTOGRAPH_PSNR:g} dB, as for any 8-bit colour photograph; "
                "--lossless keeps it exactly"
            )
            return likely, seen
        return CompressSettings(lossless=True), seen
    return likely, None


def _is_steered(target: CompressSettings) -> bool:
    """Return whether the target is for the whole input, so that one step must be found for all its tiles."""
    return not (target.is_exact or target.per) and bool(target.psnr or target.max_error or target.ratio)


def _seeks_fill(request: Request, target: CompressSettings) -> bool:
    return may_have_fill(request.source.layout.dtype) and request.nodata != "none" and not target.is_exact


def _needs_every_tile(request: Request, target: CompressSettings) -> bool:
    """Return whether the survey cannot make do with a sample of the tiles."""
    needs_sums = _is_steered(target) and (target.max_error or request.source.layout.dtype.itemsize > 1)
    return bool(_seeks_fill(request, target) or (target.per and not target.is_exact) or needs_sums)


def _passes(request: Request, target: CompressSettings) -> list[str]:
    """Name the passes that are planned. Steering to a target may add some."""
    names = ["stage"] if request.plan.staging else []
    if _needs_every_tile(request, target) or _is_steered(target):
        names.append("profile")
    names.append("code")
    if _is_steered(target) and len(request.plan.tiles) >= FEW_TILES:
        names += ["code1", "code2"]
    return [*names, "pack"]


def _survey_for(run: Run, job: Job, request: Request, target: CompressSettings) -> tuple[Job, Survey | None]:
    """Survey the input if a lossy target needs that. Return the job with any values that it must keep."""
    complete, steered = _needs_every_tile(request, target), _is_steered(target)
    if not (complete or steered):
        return job, None
    seen = survey(run, job, "profile", complete, None, steered)
    if not _seeks_fill(request, target) or seen.ends is None:
        return job, seen
    if values := fill_values(seen.ends, job.source.layout.dtype):
        # The survey's sample may have missed what lies between these and the rest.
        keeping = replace(job, kept=replace(job.kept, values=values))
        again = survey(run, keeping, "profile1", True, None, steered)
        if stand_apart(values, again.profiles["low"].min(), again.profiles["high"].max()):
            for value in values:
                run.progress.note(
                    f"{value:.7g} lies far outside the other values, so it is kept exactly and counts in no "
                    "range; --nodata marks it as missing"
                )
            return keeping, again
    return job, seen


def _goal(
    job: Job,
    target: CompressSettings,
    channels: Channels,
    seen: Survey,
    weigh: Callable[[State], int],
    counted: bool,
) -> Quality | Size:
    layout = job.source.layout
    if target.ratio:
        return Size(layout.nbytes / target.ratio, weigh)
    whole = overall(seen.profiles[~channels.alpha])
    valid = whole["valid"]
    if not counted:  # only the tiles with a forecast have been seen
        valid = valid * (len(job.plan.tiles) / len(seen.forecasts))
    peak = data_range(target, layout, job.source.metadata.values.bits, whole)
    return Quality.of(target, peak, whole, valid, layout.dtype)


def _marked_if_labels(run: Run, manifest: Manifest, channels: Channels, seen: Survey) -> Manifest:
    """A guess that whole numbers are labels changes no sample. It only keeps them from being averaged."""
    dtype, metadata = manifest.layout.dtype, manifest.metadata
    if (
        dtype.kind not in "ui"
        or metadata.colour.model not in (None, "gray")
        or are_all_codes(metadata, dtype)
    ):
        return manifest
    if not are_surely_labels(pooled(seen.profiles, channels.indices(channels.axes))).all():
        return manifest
    run.progress.note("Its samples look like labels, so pyramids and --downsample will take their mode")
    return replace(manifest, metadata=metadata.with_values(labels=True))


def _with_warning_of_nodata(request: Request, manifest: Manifest, seen: Survey) -> Manifest:
    if request.nodata in (None, "none") or not np.isfinite(request.nodata) or seen.matched:
        return manifest
    return manifest.with_warnings(
        f"no sample equals {Flag('nodata', request.nodata):.10g}, so it marks nothing as missing"
    )
