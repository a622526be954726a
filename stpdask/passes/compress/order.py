"""The passes of `compress`, in their order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.settings import CompressSettings
from stpdask.io.source import Source
from stpdask.kernels.samples.fill_values import fill_values, may_have_fill, stand_apart
from stpdask.kernels.samples.profiles import Profiles
from stpdask.passes.compress import demands
from stpdask.passes.compress.channels import Channels
from stpdask.passes.compress.code import Rounds, State
from stpdask.passes.compress.finish import Finishing
from stpdask.passes.compress.job import Job
from stpdask.passes.compress.pack import pack_stream
from stpdask.passes.compress.steering import FEW_TILES, steer
from stpdask.passes.compress.survey import Survey, gathered, survey
from stpdask.passes.compress.targets import Quality, Size, data_range, overall
from stpdask.passes.fill_values import note_fill, room_for_fill, with_fill
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.compress import CompressPlan
from stpdask.store.arrays import ModelArrays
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
    source, plan, settings = request.source, request.plan, request.settings
    run.progress.expect(_passes(request))
    job = Job(stage(run, source, plan.staging), source.metadata, plan, run.workspace)
    job, seen, photograph = _look(run, job, request)
    channels = Channels(source.layout, job.metadata)

    demand, careful = demands.bounded(settings, channels), settings.is_default and not photograph
    if careful and seen:
        demand, line = demands.safe(settings, channels, seen)
        run.progress.note(line)
    elif settings.per and seen:
        demand = demands.per_index(settings, channels, seen.profiles)
    elif photograph:
        run.progress.note(f"No target given: {demands.DEFAULT_PSNR:g} dB, as for any 8-bit photograph")
    demand = replace(demand, quick=settings.effort == "low")
    rounds = Rounds(run, job, demand, profiling=not (seen and seen.complete))
    finishing = Finishing(plan, settings, channels, watchful=not careful)

    def latest() -> Survey:
        """Of every tile, once each has been coded."""
        return (
            seen
            if seen and (seen.complete or not rounds.described)
            else gathered(job, rounds.described, True)
        )

    def weigh(state: State) -> int:
        passes = [name for name in run.timings if name != "stage"]
        return finishing.weigh(state, latest().profiles, request.provenance, [*passes, "pack"])

    if seen and seen.forecasts and not careful:
        state = steer(
            lambda: _target(job, request, channels, latest(), weigh, bool(rounds.names) or seen.complete),
            rounds,
            seen,
            len(plan.tiles),
        )
    else:
        state = rounds.reach(np.arange(len(plan.tiles)), np.inf)
    pack_stream(run, plan, arrays, state)
    return _with_remarks(run, request, finishing.manifest(state, latest().profiles), latest())


def _passes(request: Request) -> list[str]:
    """Name the passes that are planned. Steering to a target may add some."""
    wishes = _Wishes.of(request)
    names = ["stage"] if request.plan.staging else []
    if wishes.complete or wishes.steered:
        names.append("profile")
    names.append("code")
    if wishes.steered and len(request.plan.tiles) >= FEW_TILES:
        names += ["code1", "code2"]
    return [*names, "pack"]


class _Wishes(NamedTuple):
    """What a request wants of the survey."""

    seeking: bool
    """Whether undeclared fill values are looked for."""
    picture: bool
    """Whether it has no target and may turn out to be a photograph."""
    steered: bool
    complete: bool
    """Whether every tile must be seen, and not a sample."""

    @classmethod
    def of(cls, request: Request) -> "_Wishes":
        settings, layout = request.settings, request.source.layout
        channels = Channels(layout, request.source.metadata)
        seeking = may_have_fill(layout.dtype) and request.nodata != "none" and not settings.is_exact
        picture = settings.is_default and not settings.per and channels.is_picture
        targeted = not settings.is_exact and bool(settings.psnr or settings.max_error or settings.ratio)
        ranged = settings.is_untargeted and settings.data_range is not None
        steered = picture or (not settings.per and (targeted or ranged))
        careful = settings.is_default and not picture
        needs_sums = steered and (settings.max_error or layout.dtype.itemsize > 1)
        return cls(seeking, picture, steered, bool(seeking or careful or settings.per or needs_sums))


def _look(run: Run, job: Job, request: Request) -> tuple[Job, Survey | None, bool]:
    """The job with its fill values, the survey if one is needed, and whether it is of a photograph."""
    settings, layout = request.settings, job.source.layout
    channels = Channels(layout, job.metadata)
    seeking, picture, steered, complete = _Wishes.of(request)
    if not (complete or steered):
        return job, None, False
    sampling = (
        demands.sampling_of(channels, demands.default_axes(settings, channels))
        if settings.is_default
        else None
    )
    seen = survey(run, job, "profile", complete, sampling, steered)
    if picture and demands.is_photograph(channels, seen):
        return job, seen, True
    if picture and not seen.complete:
        seen = survey(run, job, "profile1", True, sampling, False)
    values = (
        fill_values(seen.ends, layout.dtype)[: room_for_fill(request.source)]
        if seeking and seen.ends is not None
        else ()
    )
    if values:
        marked = replace(job, metadata=with_fill(request.source, values).metadata)
        again = survey(run, marked, "profile1", True, sampling, steered)
        if stand_apart(values, again.profiles["low"].min(), again.profiles["high"].max()):
            note_fill(run.progress, values)
            return marked, replace(again, matched=seen.matched), False
    return job, seen, False


def _target(
    job: Job, request: Request, channels: Channels, seen: Survey, weigh: Callable[[State], int], counted: bool
) -> Quality | Size:
    settings, layout = request.settings, job.source.layout
    if settings.ratio:
        return Size(layout.nbytes / settings.ratio, weigh)
    profiles: Profiles = seen.profiles[~channels.alpha]
    whole = overall(profiles)
    valid = whole["valid"] * (1 if counted else len(job.plan.tiles) / len(seen.forecasts))
    peak = data_range(settings, layout, job.metadata.bits, whole)
    return Quality.of(settings, settings.psnr or demands.DEFAULT_PSNR, peak, whole, valid, layout.dtype)


def _with_remarks(run: Run, request: Request, manifest: Manifest, seen: Survey) -> Manifest:
    figures = manifest.figures
    if request.nodata not in (None, "none") and np.isfinite(request.nodata) and not seen.matched:
        unmatched = f"no sample equals --nodata {request.nodata:.10g}, so it marks nothing as missing"
        figures = figures | {"warnings": [*figures.get("warnings", ()), unmatched]}
    if manifest.metadata.masked and not request.settings.is_exact:
        run.progress.note("The values that the mask hides are not kept; --lossless keeps them")
    return replace(manifest, figures=figures)
