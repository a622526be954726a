"""The home of a `Chunked` matrix that is spread over workers: chunks are files, and each operation is a pass.

Passes are numbered in the order in which the solver asks for them, and every number that it decides by is
the saved result of one. So a resumed solver asks for the same passes, and skips those that are done.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div, share
from stpdask.kernels.stp.chunked import Chunked, Home, Merge, Reader, added, cut
from stpdask.passes.runner import Pass, Run
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.scratch_matrix import ScratchMatrix
from stpdask.store.workspace import Arrays, Workspace

T = TypeVar("T")

FILE_BYTES = 2**21
"""Narrow chunks share a file up to this size. A task holds a whole file while it writes it."""
LARGE_SUM = 2**18
"""Bytes. The tasks' own shares of a larger sum are deleted once it is known."""


class InScratch(Home):
    def __init__(self, run: Run, name: str, tasks: int) -> None:
        """Give each pass `tasks` tasks, where it has as many chunks."""
        self._run, self._tasks = run, tasks
        self._names = (f"{name}-{number}" for number in itertools.count())
        self._unused: list[str] = []

    def bands(self, matrix: Chunked) -> list[slice]:
        return cut(matrix.shape[0], matrix.chunks[0])

    def ways(self, matrix: Chunked) -> int:
        return ceil_div(self._tasks, len(self.bands(matrix)))

    def keep(self, terms: Sequence[Chunked]) -> Chunked:
        """Store the sum of these terms. Each is stored apart, and they are added as they are read."""
        name = next(self._names)
        like = terms[0]
        chunks = (like.chunks[0], like.width)
        fitting = FILE_BYTES // (chunks[0] * chunks[1] * like.dtype.itemsize)
        bands_a_task = len(terms) * len(self.bands(like)) // self._tasks
        file_rows = chunks[0] * max(1, min(fitting, bands_a_task))
        stored = [
            ScratchMatrix(self._run.workspace, f"{name}.{number}", like.shape, like.dtype, chunks, file_rows)
            for number in range(len(terms))
        ]
        tasks = min(len(terms) * stored[0].files, 2 * self._tasks, MAX_TASKS)
        self._execute(Pass(name, tasks, partial(_write, terms, stored, tasks)))
        for matrix in stored:
            self._delete_with(matrix, matrix.keys)
        return added([Chunked(like.shape, like.dtype, chunks, matrix.read, self) for matrix in stored])

    def reduce(self, parts: Sequence[T], work: Callable[[T], NDArray[Any]], merge: Merge) -> NDArray[Any]:
        tasks = min(len(parts), self._tasks)
        step = Pass(
            next(self._names), tasks, partial(_reduce, parts, work, merge, tasks), partial(_merge, merge)
        )
        total = self._execute(step)["total"]
        if total.nbytes > LARGE_SUM:
            self._unused += step.task_keys()
        return total

    def compute(self, function: Callable[..., Sequence[Any]], small: NDArray[Any]) -> Sequence[Any]:
        # As a task's result and again as the pass's, it would be saved twice.
        step = Pass(next(self._names), 1, _nothing, finish=partial(_compute, function, self.share(small)))
        return list(self._execute(step).values())

    def share(self, small: NDArray[Any]) -> Reader:
        shared = _Shared(self._run.workspace, next(self._names))
        if shared.key not in shared.workspace:
            shared.workspace.put(shared.key, {"matrix": small})
        self._delete_with(shared, [shared.key])
        return shared

    def tidy(self) -> None:
        """Delete the files that the solver no longer refers to."""
        while self._unused:
            self._run.workspace.remove(self._unused.pop())

    def _delete_with(self, owner: object, keys: list[str]) -> None:
        # They are only noted here. An error drops every reference too, and a resumed run needs the files.
        weakref.finalize(owner, self._unused.extend, keys)

    def _execute(self, step: Pass) -> Arrays:
        self.tidy()
        return self._run.execute(step)


class _Shared:
    """Reads a small matrix from the workspace, once in each process that has a copy of this."""

    def __init__(self, workspace: Workspace, key: str) -> None:
        self.workspace, self.key = workspace, key
        self._matrix: NDArray[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.workspace, self.key)

    def __call__(self, rows: slice, columns: slice) -> NDArray[Any]:
        if self._matrix is None:
            self._matrix = self.workspace.get(self.key)["matrix"]
        return self._matrix[rows, columns]


def _write(terms: Sequence[Chunked], stored: Sequence[ScratchMatrix], tasks: int, index: int) -> Arrays:
    for number in share(len(terms) * stored[0].files, tasks, index):
        term, file = divmod(number, stored[0].files)
        stored[term].write(file, terms[term].part)
    return {}


def _reduce(
    parts: Sequence[T], work: Callable[[T], NDArray[Any]], merge: Merge, tasks: int, index: int
) -> Arrays:
    results = (work(parts[number]) for number in share(len(parts), tasks, index))
    return {"total": functools.reduce(merge, results)}


def _merge(merge: Merge, first: Arrays, second: Arrays) -> Arrays:
    return {"total": merge(first["total"], second["total"])}


def _nothing(index: int) -> Arrays:
    return {}


def _compute(function: Callable[..., Sequence[Any]], small: Reader, total: Arrays) -> Arrays:
    results = function(small(slice(None), slice(None)))
    return {str(number): np.asarray(result) for number, result in enumerate(results)}
