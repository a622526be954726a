"""Any raster, written to a file in the format that its name asks for."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypedDict

from stpdask.api.running.session import Session
from stpdask.base.errors import InputError
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.raster import Raster
from stpdask.base.report import format_bytes
from stpdask.base.settings import FormatSettings
from stpdask.io.output import check_output, replacing
from stpdask.io.readers.meaning.sidecars import sidecars_of
from stpdask.io.writers.formats import writer_for
from stpdask.io.writers.npy import NpyWriter
from stpdask.passes.export import export
from stpdask.passes.runner import Run
from stpdask.plan.export import ExportPlan, plan_export
from stpdask.store.unpacked import Unpacked, needs_unpacking, unpacking_warnings

_AS_VALUES = "Its slices differ in scale or offset, and this format has one for all, so it gets their values"


class FormatOptions(TypedDict, total=False):
    pyramid: bool
    compression: Literal["none", "deflate", "zstd", "jpeg"] | None


class Export:
    """Writes a raster to one output.

    Making one refuses an output that cannot be written, and touches nothing.
    `inputs` are the locations that must not be overwritten.
    """

    def __init__(
        self, raster: Raster, out: Any, settings: FormatSettings, overwrite: bool, inputs: Iterable[str]
    ) -> None:
        self._destination = resolve(out)
        writer = writer_for(self._destination, raster.layout, raster.metadata, settings)
        self._unpacks = writer.has_one_packing and needs_unpacking(raster.metadata)
        warnings = []
        if self._unpacks:
            warnings = unpacking_warnings(raster.metadata)
            raster = Unpacked(raster)
            writer = writer_for(self._destination, raster.layout, raster.metadata, settings)
        self._raster, self._writer = raster, writer
        self._place = (self._destination, overwrite, tuple(inputs), writer.folder)
        check_output(*self._place)
        if isinstance(writer, NpyWriter):
            require_room(self._destination, raster.layout.nbytes, self._destination)
        notes = list(writer.notes())
        if self._unpacks:
            notes.append(_AS_VALUES)
        warnings += writer.warnings()
        self.facts: dict[str, Any] = {
            "output": redact(self._destination),
            "format": writer.name,
            "shape": [writer.layout.size_of(axis) for axis in writer.axes],
            "axes": writer.axes,
            "dtype": raster.layout.dtype.name,
            "levels": len(writer.levels),
            "notes": notes,
            "warnings": self._naming_output(warnings) + self._stale_sidecars(),
        }

    def _naming_output(self, warnings: Iterable[str]) -> list[str]:
        return [f"{redact(self._destination)}: {text}" for text in warnings]

    def _stale_sidecars(self) -> list[str]:
        if is_url(self._destination) or self._writer.folder:
            return []
        return [
            f"{name} is left from another file, and will be read with this one; move it away"
            for name in sidecars_of(self._destination)
        ]

    def plan(self, session: Session, shrink: int = 1) -> ExportPlan:
        """Plan the writing. Each pixel of the raster is made from `shrink` x `shrink` of its input."""
        if isinstance(self._writer, NpyWriter):  # workers on one machine can safely write parts of one file
            self._writer.appends = not session.workers.capacity.local
        return session.plan(lambda capacity: plan_export(self._raster, self._writer, capacity, shrink))

    @contextmanager
    def running(self, session: Session, *inputs: Raster, scratch_bytes: int) -> Iterator[Run]:
        """Give a run over these inputs in which to `write`. The output appears whole when the block ends."""
        folder = self._writer.folder
        for note in self.facts["notes"]:
            session.progress.hold(note)
        with replacing(*self._place) as pending:
            self._pending = pending
            near = None if is_url(pending) else str(Path(pending).parent)
            with session.run(*inputs, scratch_bytes=scratch_bytes or None, near=near) as run:
                if folder:
                    session.workers.require_access({}, {pending: "output"})
                yield run
            session.inputs.check()
            if folder:
                self.facts["written_bytes"] = sum(open_folder(pending).sizes().values())
            else:
                self.facts["written_bytes"] = Path(pending).stat().st_size
        for warning in self.facts["warnings"]:
            session.progress.warn(warning)

    def passes(self, label: str) -> list[str]:
        """Name the passes of `write`: one for each level of a pyramid."""
        return [label, *(f"level-{number}" for number in range(1, len(self._writer.levels)))]

    def write(self, run: Run, raster: Raster, plan: ExportPlan, label: str) -> None:
        """Write a raster that has the layout and metadata of the one that was planned for."""
        if self._unpacks:
            raster = Unpacked(raster)
        export(run, raster, self._writer, plan, self._pending, label)
        self.facts["warnings"] += self._naming_output(self._writer.late_warnings())


def require_room(place: str, needed: int, destination: str) -> None:
    """Refuse an output whose raw samples do not fit the disk of the place where they are written."""
    free = open_folder(place).free_bytes()
    if free is not None and free < needed:
        raise InputError(
            f"{destination} needs {format_bytes(needed)} of disk space and has {format_bytes(free)}; "
            "free some, or choose a format that is compressed as it is written, such as .zarr"
        )
