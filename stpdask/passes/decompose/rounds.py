"""Passes that run again within one command, each time with names and work files of their own."""

from collections.abc import Iterator
from contextlib import contextmanager

from stpdask.base.progress import Progress
from stpdask.passes.runner import Run
from stpdask.store.workspace import FolderWorkspace, MemoryWorkspace, Workspace


@contextmanager
def another_round(run: Run, name: str, which: object, progress: Progress) -> Iterator[Run]:
    """All rounds of one name count as one pass of `run`."""
    folder, workspace = run.workspace.folder, MemoryWorkspace()
    if folder is not None:
        folder = folder.child(f"{name}-{which}")
        folder.create()
    inner = Run(run.workers, progress, workspace if folder is None else FolderWorkspace(folder))
    yield inner
    total = run.timings.setdefault(name, {})
    for timing in inner.timings.values():
        total |= {key: round(total.get(key, 0) + value, 3) for key, value in timing.items()}


def discard(workspace: Workspace) -> None:
    """Free a round's scratch space. Its journal stays, so that a resumed run skips its passes."""
    for key in workspace.folder.children() if workspace.folder else ():
        if workspace.folder and not key.startswith("done."):
            workspace.folder.remove(key)
