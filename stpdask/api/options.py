"""The keywords that several commands share, as a type checker and an editor see them.

`base.settings` checks their values at run time. ``dry_run`` is not here, since it decides what a function
returns: each function names it in its overloads.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsFloat, SupportsIndex, TypeAlias, TypedDict

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import DTypeLike


class Shaped(Protocol):
    """An array of any library, or an `Image`."""

    @property
    def shape(self) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
SourceLike: TypeAlias = PathLike | Shaped
WholeLike: TypeAlias = SupportsIndex | str
NumberLike: TypeAlias = SupportsFloat | str
WholesLike: TypeAlias = WholeLike | Sequence[SupportsIndex]
SpanLike: TypeAlias = WholeLike | slice | Sequence[SupportsIndex | None]
RegionLike: TypeAlias = str | Sequence[SpanLike]
ChunksLike: TypeAlias = int | str | Sequence[int | str | Sequence[int] | None] | dict[int, int | str]


class ReadOptions(TypedDict, total=False):
    """How to read a source."""

    axes: str | None
    series: WholeLike | None
    level: WholeLike | None
    nodata: NumberLike | None
    variable: str | None
    shape: WholesLike | None
    dtype: "DTypeLike | None"
    reshape: WholesLike | None
    refuse_outside_links: bool | None


class RunOptions(TypedDict, total=False):
    """Where and how the work runs."""

    workers: WholeLike | None
    memory: NumberLike | None
    scratch: PathLike | None
    scheduler: "PathLike | Client | None"
    cluster: PathLike | None
    wait: NumberLike | None
    quiet: bool | None


class SourceOptions(ReadOptions, total=False):
    """`ReadOptions` of a command that runs passes over its source."""

    stage: Literal["auto", "never"] | None


class ResumeOptions(SourceOptions, total=False):
    """`SourceOptions` of a command that can continue an unfinished run."""

    resume_key: str | int | None
    anonymous: bool | None


class WriteOptions(RunOptions, total=False):
    """`RunOptions` of a command that has an output."""

    overwrite: bool | None
