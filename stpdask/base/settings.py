"""Every setting, defined once: it is a flag, a keyword argument and a key of a sweep."""

import difflib
import os
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from stpdask.base import spelling
from stpdask.base.errors import InputError

Whole = Annotated[int, BeforeValidator(spelling.parse_whole)]
Number = Annotated[float, BeforeValidator(spelling.parse_number)]
Location = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
Block = Annotated[tuple[int, int], BeforeValidator(spelling.parse_block)]
Rank = Annotated[int | tuple[int, ...] | Literal["full"], BeforeValidator(spelling.parse_rank)]
Size = Annotated[int, BeforeValidator(spelling.parse_size)]
Span = Annotated[tuple[int | None, int | None], BeforeValidator(spelling.parse_span)]
Region = Annotated[tuple[Span, Span], BeforeValidator(spelling.parse_region)]
_ANY_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)


def setting(default: Any, metavar: str | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"metavar": metavar}, **limits)


class Settings(BaseModel):
    """A frozen group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class ReadSettings(Settings):
    """How to read a source."""

    axes: Annotated[str, BeforeValidator(spelling.parse_axes)] | None = setting(
        None, "ZYX", "A letter per axis. Y and X are rows and columns; the others form the slices."
    )
    series: Whole | None = setting(None, "N", "Which image of a file that holds several, from 0.", ge=0)
    level: Whole | None = setting(None, "N", "Which level of a pyramid; 0 is the largest.", ge=0)
    nodata: Annotated[int | float | Literal["none"], BeforeValidator(spelling.parse_nodata)] | None = setting(
        None, "VALUE", "The value that marks missing pixels; 'none' ignores the file's own."
    )


class RunSettings(Settings):
    """Where and how the work runs. None of these changes a result beyond rounding."""

    workers: Whole | None = setting(None, "N", "Number of workers. Default: one per core.", ge=1, le=100_000)
    memory: Size | None = setting(None, "2GB", "Memory budget of the whole local run.")
    scratch: Location | None = setting(None, "DIR", "Folder or URL for work files. Default: with the output.")
    scheduler: Location | None = setting(None, "ADDRESS", "Use a running Dask scheduler: address or file.")
    cluster: Location | None = setting(None, "PROFILE.yaml", "Start workers through a job queue.")
    wait: Annotated[float, BeforeValidator(spelling.parse_duration)] | None = setting(
        None, "TIME", "How long to wait for a cluster's workers, as in 90s or 2h.", gt=0
    )
    dry_run: bool = setting(False, None, "Print the plan and do no work.")
    quiet: bool | None = setting(None, None, "Print no notes and no progress.")

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.cluster:
            raise ValueError("give --scheduler or --cluster, not both")
        return self


class OutputSettings(Settings):
    """What may happen to an existing output."""

    overwrite: bool = setting(False, None, "Replace an existing output, once the new one is complete.")


class RangeSettings(Settings):
    """The peak that PSNR and SSIM refer to."""

    data_range: Number | None = setting(
        None, "R", "Range for PSNR and SSIM. Default: 255 for 8-bit data, else max - min.", gt=0
    )


class DecomposeSettings(Settings):
    """The model that `decompose` fits."""

    block: Block | None = setting(None, "4x6", "Size of C. 1x1 is the T-SVD. Default: chosen from a sample.")
    rank: Rank | None = setting(None, "R", "Rank of each B: a number, one per slice (80,20,20), or 'full'.")
    max_error: Number | None = setting(
        None, "E", "Relative Frobenius error to meet, in place of --rank.", gt=0, lt=1
    )
    terms: Whole | None = setting(
        None, "K", "Kronecker terms per slice. Default: 1 with --rank, any number with --max-error.", ge=1
    )
    transform: Annotated[Literal["dft", "dct", "pca"], _ANY_CASE] = setting(
        "dft", "dft|dct|pca", "Transform along mode 3."
    )
    solver: Annotated[Literal["auto", "exact", "randomized"], _ANY_CASE] = setting(
        "auto", "auto|exact|randomized", "How the SVDs are computed."
    )
    seed: Whole = setting(0, "N", "Seed of the sample and of the randomized solver.", ge=0, lt=2**63)

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.rank is None) == (self.max_error is None):
            raise ValueError("give exactly one of --rank and --max-error")
        return self


class CompressSettings(RangeSettings):
    """The target that `compress` meets."""

    psnr: Number | None = setting(None, "DB", "PSNR to reach. Default: 40.", gt=0)
    max_error: Number | None = setting(None, "E", "Relative Frobenius error to meet.", gt=0, lt=1)
    ratio: Number | None = setting(None, "X", "Raw bytes over bytes on disk, to within 3%.", gt=0)

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if sum(target is not None for target in (self.psnr, self.max_error, self.ratio)) > 1:
            raise ValueError("give only one of --psnr, --max-error and --ratio")
        return self


class ViewSettings(Settings):
    """The part of a store to reconstruct."""

    region: Region | None = setting(None, "Y0:Y1,X0:X1", "Rows and columns, from 0, ends excluded.")
    slices: Span | None = setting(None, "A:B", "Slices, from 0, end excluded.")
    downsample: Whole = setting(1, "N", "Average N x N pixels into one.", ge=1)


class FactorsSettings(Settings):
    """Which factors to write."""

    term: Whole | None = setting(None, "J", "Which term of a store that has several, from 0.", ge=0)
    full_matrices: bool = setting(False, None, "Square U and V, as in Theorem 4.2.")


class SweepSettings(Settings):
    """How to run a sweep's file."""

    set: tuple[str, ...] = setting(
        (), "KEY=VALUE", "Override a key of the file, as in grid.0.rank=[10,20]. Repeatable."
    )
    fail_fast: bool = setting(False, None, "Stop at the first run that fails.")


def parse(values: Mapping[str, Any], *groups: type[Settings]) -> tuple[Any, ...]:
    """Share keyword arguments out among the groups and validate them. None means the default."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
            hint = f"did you mean '{nearest[0]}'?" if nearest else f"known: {', '.join(known)}"
            raise InputError(f"unknown setting '{name}'; {hint}")
    given = {name: value for name, value in values.items() if value is not None}
    try:
        return tuple(
            group(**{name: given[name] for name in group.model_fields if name in given}) for group in groups
        )
    except ValidationError as error:
        reason = _reason(error)
        if place := error.errors()[0]["loc"]:
            name = str(place[0])
            reason = f"--{name.replace('_', '-')} {str(given[name])[:60]}: {reason}"
        raise InputError(reason) from None


def parse_one(group: type[Settings], name: str, value: Any) -> Any:
    """One setting, without the rules that tie it to others. Raises ValueError with the reason."""
    try:
        return None if value is None else _adapter(group, name).validate_python(value)
    except ValidationError as error:
        raise ValueError(_reason(error)) from None


@cache
def _adapter(group: type[Settings], name: str) -> TypeAdapter[Any]:
    field: Any = group.model_fields[name]
    kind: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return TypeAdapter(kind)


def _reason(error: ValidationError) -> str:
    return error.errors()[0]["msg"].removeprefix("Value error, ").replace("Input should", "must")
