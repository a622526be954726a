"""The keywords that several commands share, as a type checker and an editor see them.

`base.settings` checks their values at run time. ``dry_run`` is not here, since it decides what a function
returns: each function names it in its overloads.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, SupportsFloat, SupportsIndex, TypeAlias, TypedDict

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from stpdask.api.results.result import Result


class Shaped(Protocol):
    """An array of any library, or an `Image`."""

    @property
    def shape(self) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
SourceLike: TypeAlias = PathLike | Shaped
StoreLike: TypeAlias = "PathLike | Result"
WholeLike: TypeAlias = SupportsIndex | str
NumberLike: TypeAlias = SupportsFloat | str
WholesLike: TypeAlias = WholeLike | Sequence[SupportsIndex]
SpanLike: TypeAlias = WholeLike | slice | Sequence[SupportsIndex | None]
RegionLike: TypeAlias = str | Sequence[SpanLike]


class ReadOptions(TypedDict, total=False):
    """How to read a source."""

    axes: str | None
    series: WholeLike | None
    level: WholeLike | None
    nodata: NumberLike | None
    variable: str | None
    shape: WholesLike | None
    dtype: "DTypeLike | None"


class RunOptions(TypedDict, total=False):
    """Where and how the work runs."""

    workers: WholeLike | None
    memory: NumberLike | None
    scratch: PathLike | None
    scheduler: PathLike | None
    cluster: PathLike | None
    wait: NumberLike | None
    quiet: bool | None


class WriteOptions(RunOptions, total=False):
    """`RunOptions` of a command that has an output."""

    overwrite: bool | None
