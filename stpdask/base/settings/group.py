"""What a group of settings is made of, and how values are checked against it."""

import difflib
import os
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, overload

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.settings import spelling

Whole = Annotated[int, BeforeValidator(spelling.parse_whole)]
Number = Annotated[float, BeforeValidator(spelling.parse_number)]
Location = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
Block = Annotated[tuple[int, int], BeforeValidator(spelling.parse_block)]
Rank = Annotated[int | spelling.RankList | Literal["full"], BeforeValidator(spelling.parse_rank)]
Size = Annotated[int, BeforeValidator(spelling.parse_size)]
Span = Annotated[tuple[int | None, int | None], BeforeValidator(spelling.parse_span)]
Region = Annotated[tuple[Span, Span], BeforeValidator(spelling.parse_region)]
ANY_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)


def setting(default: Any, metavar: str | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"metavar": metavar}, **limits)


class Settings(BaseModel):
    """A frozen group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def deciding(self) -> dict[str, Any]:
        """Return what tells runs apart.

        Defaults stay out, so that a setting added by a later release changes nothing. A matrix stays a value
        whose repr is that of its entries, and not the path that it came from.
        """
        return {name: getattr(self, name) for name in self.model_dump(exclude_defaults=True)}


A = TypeVar("A", bound=Settings)
B = TypeVar("B", bound=Settings)
C = TypeVar("C", bound=Settings)
D = TypeVar("D", bound=Settings)
E = TypeVar("E", bound=Settings)


@overload
def parse(values: Mapping[str, Any], a: type[A], /) -> tuple[A]: ...
@overload
def parse(values: Mapping[str, Any], a: type[A], b: type[B], /) -> tuple[A, B]: ...
@overload
def parse(values: Mapping[str, Any], a: type[A], b: type[B], c: type[C], /) -> tuple[A, B, C]: ...
@overload
def parse(
    values: Mapping[str, Any], a: type[A], b: type[B], c: type[C], d: type[D], /
) -> tuple[A, B, C, D]: ...
@overload
def parse(
    values: Mapping[str, Any], a: type[A], b: type[B], c: type[C], d: type[D], e: type[E], /
) -> tuple[A, B, C, D, E]: ...
def parse(values: Mapping[str, Any], /, *groups: type[Settings]) -> tuple[Settings, ...]:
    """Share keyword arguments out among the groups and validate them. None means the default."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
            hint = f"known: {', '.join(known)}"
            if nearest:
                hint = f"did you mean '{nearest[0]}'?"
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
            reason = f"{Flag(name, str(given[name])[:60])}: {reason}"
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
    kind: Any = field.annotation
    if field.metadata:
        kind = Annotated[field.annotation, *field.metadata]
    return TypeAdapter(kind)


def _reason(error: ValidationError) -> str:
    return error.errors()[0]["msg"].removeprefix("Value error, ").replace("Input should", "must")
