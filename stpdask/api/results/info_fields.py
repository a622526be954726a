"""The fields that `info` gives, of a source or a store, and those of `error_by_rank`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.report import TypedReport

UNRECORDED = {
    **dict.fromkeys(
        ("source_file", "created", "host", "job_id", "workers", "peak_memory_bytes", "cpu_seconds")
    ),
    "attempts": 1,
}
"""What `info` gives for the fields that a store leaves out."""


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
    source_file: dict[str, Any] | None
    source_crop: dict[str, list[int]]
    created: str | None
    host: str | None
    job_id: str | None
    workers: int | None
    peak_memory_bytes: int | None
    cpu_seconds: float | None
    attempts: int
    unfinished_run: str
    # compress
    psnr: float
    data_range: float
    step: float
    max_abs_error: float | None
    worst_slice: int | None
    worst_slice_psnr: float | None
    warnings: list[str]
    default: str
    # decompose
    terms: int
    block_rank: list[int]
    kronecker_error: float
    truncation_error: float
    error_bound: float
    storage: int
    estimated: list[str]


class ErrorByRank(TypedReport):
    """What `Decomposition.error_by_rank` returns. Its arrays have an entry for each rank."""

    rank: NDArray[np.int64]
    model_error: NDArray[np.float64]
    cr: NDArray[np.float64]
    storage: NDArray[np.int64]
    estimated: bool
