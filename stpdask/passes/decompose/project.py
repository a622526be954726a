"""Project every block on the C_kj, and leave each tile's part of every B_kj in scratch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import share, within
from stpdask.kernels.samples.fill_values import Ends, merge_ends
from stpdask.kernels.stp.kronecker import Projector
from stpdask.passes.decompose.job import LARGEST, Job
from stpdask.passes.decompose.watch import Watch, has_nodata
from stpdask.passes.runner import Pass, Run, add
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
    """See `kernels.kronecker.shortfall`. Zero unless the basis came from a sample."""
    octaves: NDArray[np.float64] | None
    """Of the blocks' squared Kronecker errors, by `kernels.kronecker.octaves`; only for a stack."""
    holes: bool
    matched: bool
    """Whether any sample has the source's `nodata` value."""
    ends: Ends | None
    """Of the valid samples, if the job seeks fill values."""

    @property
    def energy(self) -> float:
        """‖A‖²."""
        return float(self.job.plan.spectrum.weights @ (self.energies.sum(axis=1) + self.residuals))

    @property
    def kronecker_energy(self) -> float:
        return float(self.job.plan.spectrum.weights @ self.residuals)


@dataclass(frozen=True)
class Coefficients:
    """Reads the B_kj back."""

    job: Job
    name: str

    def dtype(self, matrix: int) -> np.dtype[Any]:
        complex_plane = self.job.plan.spectrum.parts[matrix // self.job.plan.terms] == 2
        return np.result_type(self.job.plan.dtype, np.complex64 if complex_plane else np.float32)

    def pieces(self, tile: int, matrices: list[int]) -> Iterator[NDArray[Any]]:
        """One tile's part of each of these matrices, which belong to one group, as (parts, rows, columns)."""
        plan = self.job.plan
        group = matrices[0] // plan.factoring.group
        (rows,) = self.job.workspace.get(f"{self.name}.{tile}", [str(group)]).values()
        first = _first_row(self.job, plan.factoring.members(group).start)
        for matrix in matrices:
            yield rows[_first_row(self.job, matrix) - first : _first_row(self.job, matrix + 1) - first]

    def piece(self, tile: int, matrix: int) -> NDArray[Any]:
        (parts,) = self.pieces(tile, [matrix])
        out = np.empty(parts.shape[1:], self.dtype(matrix))
        _join(parts, out)
        return out

    def whole(self, matrices: list[int]) -> list[NDArray[Any]]:
        plan = self.job.plan
        out = [np.empty(plan.factoring.sides, self.dtype(matrix)) for matrix in matrices]
        for number, window in enumerate(plan.tiles):
            place = self.job.in_blocks(window)
            for into, parts in zip(out, self.pieces(number, matrices), strict=True):
                _join(parts, into[place])
        return out


def _join(parts: NDArray[Any], out: NDArray[Any]) -> None:
    out.real = parts[0]
    if len(parts) == 2:
        out.imag = parts[1]


def _first_row(job: Job, matrix: int) -> int:
    """Where a matrix starts among the real rows of coefficients."""
    spectrum, (plane, term) = job.plan.spectrum, divmod(matrix, job.plan.terms)
    return int(spectrum.offsets[plane] * job.plan.terms + (term and term * spectrum.parts[plane]))


def project(run: Run, job: Job, name: str, check: bool) -> Projection:
    """With `check`, also measure how far the basis is from the best."""
    step = _Step(job, name, check)
    total = run.execute(Pass(name, job.plan.tile_tasks, step.work, _merge, step.finish))
    if 0 < total["max_peak"] < 1 / LARGEST:
        raise InputError(
            f"{job.source.name} peaks at {total['max_peak']:.3g}, which is too small to square; rescale it"
        )
    energies, residuals, drifts = (total[name] for name in ("energies", "residuals", "drifts"))
    return Projection(
        job,
        name,
        energies,
        residuals,
        drifts,
        total.get("octaves"),
        bool(total["max_holes"]),
        bool(total["max_matched"]),
        total.get("ends"),
    )


@dataclass(frozen=True)
class _Step:
    job: Job
    name: str
    check: bool

    @cached_property
    def projector(self) -> Projector:
        job, kind = self.job, Projector
        if job.plan.projector != "numpy":
            from stpdask.kernels.stp.projectors import FoldedProjector, TubeProjector

            kind = FoldedProjector if job.plan.projector == "folded" else TubeProjector
        return kind(job.basis, job.transform, job.plan.block, self.check)

    def work(self, index: int) -> dict[str, Any]:
        job, plan, totals = self.job, self.job.plan, self.projector.start()
        rows, factoring = job.basis.rows, plan.factoring
        edges = [*(_first_row(job, group * factoring.group) for group in range(factoring.groups)), rows]
        holes, matched, peak, watch = False, False, 0.0, Watch(job)
        for number in share(len(plan.tiles), plan.tile_tasks, index):
            tile = plan.tiles[number]
            out = np.empty((rows, *(part.stop - part.start for part in job.in_blocks(tile))), plan.dtype)
            for panel in job.panels(tile, whole=plan.projector != "numpy"):
                holes, peak = holes or panel.codes is not None, max(peak, panel.peak)
                matched = matched or has_nodata(panel, job.source.metadata)
                watch.add(panel)
                out[:, *job.in_blocks(within(panel.window, tile))] = self.projector.project(
                    panel.pixels, totals
                )
            job.workspace.put(
                f"{self.name}.{number}",
                {str(g): out[edges[g] : edges[g + 1]] for g in range(factoring.groups)},
            )
        return totals | watch.finish() | {"max_holes": holes, "max_matched": matched, "max_peak": peak}

    def finish(self, totals: Arrays) -> Arrays:
        seen = {name: value for name, value in totals.items() if name.startswith(("max_", "ends"))}
        return self.projector.finish(totals) | seen


def _merge(first: Arrays, second: Arrays) -> Arrays:
    ends = {"ends": merge_ends(first["ends"], second["ends"])} if "ends" in first else {}
    return add({name: value for name, value in first.items() if name != "ends"}, second) | ends
