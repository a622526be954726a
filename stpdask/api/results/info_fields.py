"""The fields that `info` gives, of a source or a store."""

from typing import Any

from stpdask.base.report import TypedReport


class Info(TypedReport):
    """What `info` says. Its `kind` decides which of the groups after the first are there."""

    kind: str
    shape: list[int]
    axes: str
    dtype: str
    raw_bytes: int
    metadata: dict[str, Any]
    # A source
    source: str
    format: str
    tensor_shape: list[int]
    chunks: list[int]
    notes: list[str]
    variables: dict[str, dict[str, Any]]
    # Either store
    store: str | None
    block: list[int]
    transform: str
    model_error: float
    relative_error: float
    cr: float | None
    stored_bytes: int | None
    compression_ratio: float | None
    format_version: int
    versions: dict[str, str]
    settings: dict[str, Any]
    passes: dict[str, dict[str, float]]
    seconds: float
    batch: str
    # compress
    psnr: float
    data_range: float
    step: float
    max_abs_error: float | None
    worst_slice: int | None
    worst_slice_psnr: float | None
    warnings: list[str]
    # decompose
    terms: int
    block_rank: list[int]
    kronecker_error: float
    truncation_error: float
    error_bound: float
    storage: int
