"""What the workers offer a plan."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster.grid import round_up
from stpdask.base.report import format_bytes


class BudgetError(InputError):
    """A task does not fit its share of the memory."""


@runtime_checkable
class Plan(Protocol):
    """A frozen value whose repr says how the work is cut into tasks."""

    @property
    def task_bytes(self) -> int: ...
    @property
    def scratch_bytes(self) -> int: ...


@dataclass(frozen=True)
class Capacity:
    """How many tasks run at once, and how much memory each may use."""

    slots: int
    task_memory: int
    """Bytes for one task's arrays, after the interpreters have had their share. May be negative."""
    overhead: int = 0
    """Bytes that the processes of a local run take before any task."""
    local: bool = True
    """Whether ``--memory`` sets the budget. If not, the workers' own limits do."""
    address_limited: bool = False
    """Whether the budget is what ``ulimit -v`` leaves."""

    @property
    def ways(self) -> int:
        """The tasks that a long pass should have. A power of two, so that like clusters plan alike."""
        return max(4, 1 << (self.slots - 1).bit_length())

    def peak(self, task_bytes: int) -> int:
        """Return the memory of the whole run when every slot holds a task of this size."""
        return self.overhead + self.slots * task_bytes

    def require(self, task_bytes: int, what: str, advice: str = "") -> None:
        """Refuse a task that cannot fit, naming the setting that would."""
        if task_bytes <= self.task_memory:
            return
        if self.address_limited:
            cure = "raise the limit on address space (ulimit -v, or h_vmem under SGE)"
        elif self.local:
            megabytes = round_up(self.peak(task_bytes), 10**7) // 10**6
            cure = f"use {Flag('memory', f'{megabytes}MB')} or more"
            if self.slots > 1:
                cure += f", or fewer {Flag('workers')}"
        else:
            cure = f"give each worker thread {format_bytes(task_bytes - self.task_memory)} more memory"
        if advice:
            cure += f", or {advice}"
        raise BudgetError(
            f"{what} needs {format_bytes(task_bytes)} of memory per task, and the budget leaves "
            f"{format_bytes(max(self.task_memory, 0))}; {cure}"
        )
