"""The `model` and the `figures` of a manifest, as JSON holds them. The format pages say what each means."""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict


class FactoredFields(TypedDict):
    """The model of a `decompose` store."""

    block: Sequence[int]
    transform: str
    precision: str
    complex: NotRequired[bool]


class StreamFields(TypedDict):
    """What the models of `compress` stores share, whichever their coder."""

    coder: str
    tile: Sequence[int]
    block: int
    prologue: int
    size: int
    chunk: int
    holes: NotRequired[bool]
    bounded: NotRequired[bool]
    kept: NotRequired[dict[str, Any]]


Default = Literal["exact", "photograph"]
ModelFields = FactoredFields | StreamFields


class Figures(TypedDict, total=False):
    """What was measured. In a store that has been read, an infinite or undefined number is None."""

    model_error: float
    cr: float | None
    relative_error: float
    warnings: list[str]

    # Of `decompose`:
    kronecker_error: float
    truncation_error: float
    error_bound: float
    storage: int
    estimated: list[str]

    # Of `compress`:
    psnr: float | None
    data_range: float | None
    step: float
    max_abs_error: float
    worst_slice: int | None
    worst_slice_psnr: float | None
    transform: str
    default: Default
