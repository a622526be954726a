"""What a command has to say, as data."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar


class Report(dict[str, Any]):
    """The fields that a command prints with ``--json``, by key or by attribute.

    Examples
    --------
    >>> report = Report(psnr=38.0)
    >>> report.psnr == report["psnr"]
    True
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


class TypedReport(Report):
    """A report whose class annotates its fields, so that editors complete them and checkers refuse others."""

    if TYPE_CHECKING:
        __getattr__: ClassVar[None]  # type: ignore[assignment, misc]


def to_json_value(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for an infinite or undefined figure."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def format_bytes(count: float) -> str:
    """A size in the decimal units that ``--memory`` takes.

    >>> format_bytes(1_500_000_000), format_bytes(12)
    ('1.5 GB', '12 B')
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
