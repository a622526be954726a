"""Algorithm 4, step 2, the B_kj: project every block on the C_kj, and leave each tile's part in scratch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import share, within
from stpdask.kernels.samples.fill_values import Ends, merge_ends
from stpdask.kernels.stp.kronecker import Projector
from stpdask.passes.decompose.coefficients import Coefficients
from stpdask.passes.decompose.job import LARGEST, Job
from stpdask.passes.decompose.watch import Watch, has_nodata
from stpdask.passes.merging import Merge
from stpdask.passes.runner import Pass, Run
from stpdask.store.workspace import Arrays


@dataclass(frozen=True)
class Projection:
    """The B_kj in scratch. Energies are those of the filled and padded input, without Parseval's weights."""

    job: Job
    name: str
    energies: NDArray[np.float64]
    """‖B_kj‖², (planes, K)."""
    residuals: NDArray[np.float64]
    """The Kronecker error of each plane, squared."""
    drifts: NDArray[np.float64]
    """See `kernels.stp.kronecker.shortfall`. Zero unless the basis came from a sample."""
    holes: bool
    matched: bool
    """Whether any sample has the source's `nodata` value."""
    ends: Ends | None
    """Of the valid samples, if the job seeks fill values."""

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.job.plan, self.job.workspace, self.name)

    @property
    def energy(self) -> float:
        """‖A‖²."""
        return float(self.job.plan.spectrum.weights @ (self.energies.sum(axis=1) + self.residuals))

    @property
    def kronecker_energy(self) -> float:
        return float(self.job.plan.spectrum.weights @ self.residuals)


def project(run: Run, job: Job, name: str, check: bool) -> Projection:
    """Project the source on the job's C_kj. With `check`, also measure how far they are from the best."""
    name = job.pass_name(name)
    step = _Step(job, name, check)
    total = run.execute(Pass(name, job.plan.tile_tasks, step.work, _merge, step.finish))
    if 0 < total["peak"] < 1 / LARGEST:
        raise InputError(
            f"{job.source.name} peaks at {total['peak']:.3g}, which is too small to square; rescale it"
        )
    energies, residuals, drifts = (total[name] for name in ("energies", "residuals", "drifts"))
    return Projection(
        job,
        name,
        energies,
        residuals,
        drifts,
        bool(total["holes"]),
        bool(total["matched"]),
        total.get("ends"),
    )


@dataclass(frozen=True)
class _Step:
    job: Job
    name: str
    check: bool

    @cached_property
    def projector(self) -> Projector:
        job = self.job
        kind = Projector
        if job.plan.projector != "numpy":
            from stpdask.kernels.stp.projectors import FoldedProjector, TubeProjector

            kind = FoldedProjector if job.plan.projector == "folded" else TubeProjector
        return kind(job.basis, job.transform, job.plan.block, self.check)

    def work(self, index: int) -> dict[str, Any]:
        job = self.job
        plan = job.plan
        totals = self.projector.start()
        coefficients = Coefficients(plan, job.workspace, self.name)
        watch = Watch(job)
        holes = matched = False
        peak = 0.0
        for number in share(len(plan.tiles), plan.tile_tasks, index):
            tile = plan.tiles[number]
            sides = [span.stop - span.start for span in job.in_blocks(tile)]
            out = np.empty((job.basis.rows, *sides), plan.dtype)
            for panel in job.panels(tile, whole=plan.projector != "numpy"):
                holes = holes or panel.codes is not None
                peak = max(peak, panel.peak)
                matched = matched or has_nodata(panel, job.source.metadata)
                watch.add(panel)
                rows, columns = job.in_blocks(within(panel.window, tile))
                out[:, rows, columns] = self.projector.project(panel.pixels, totals)
            coefficients.write(number, out)
        return totals | watch.finish() | {"holes": holes, "matched": matched, "peak": peak}

    def finish(self, totals: Arrays) -> Arrays:
        seen = {name: value for name, value in totals.items() if name in _merge.rules}
        return self.projector.finish(totals) | seen


_merge = Merge({"holes": np.maximum, "matched": np.maximum, "peak": np.maximum, "ends": merge_ends})
"""The results that are no sums. All others are the projector's."""
