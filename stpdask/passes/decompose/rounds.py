"""Passes that run again within one command, each time with names and work files of their own."""

from collections.abc import Iterator
from contextlib import contextmanager

from stpdask.base.progress import Progress
from stpdask.passes.runner import Run
from stpdask.store.workspace import FolderWorkspace, MemoryWorkspace, Workspace


@contextmanager
def another_round(run: Run, name: str, which: object, progress: Progress) -> Iterator[Run]:
    """Yield a run with a workspace of its own. In `run`'s timings, all rounds of one name are one pass."""
    workspace: Workspace = MemoryWorkspace()
    if run.workspace.folder is not None:
        folder = run.workspace.folder.child(f"{name}-{which}")
        folder.create()
        workspace = FolderWorkspace(folder)
    inner = Run(run.workers, progress, workspace)
    yield inner
    total = run.timings.setdefault(name, {})
    for timing in inner.timings.values():
        total |= {key: round(total.get(key, 0) + value, 3) for key, value in timing.items()}


def discard(workspace: Workspace) -> None:
    """Free a round's scratch space. Its journal stays, so that a resumed run skips its passes."""
    if not workspace.folder:
        return
    for key in workspace.folder.children():
        if not key.startswith("done."):
            workspace.folder.remove(key)
