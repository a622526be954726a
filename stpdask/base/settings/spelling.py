"""Settings as people type them: on a command line, in YAML or in Python."""

import math
import operator
import re
from typing import Any, Final, Literal

ONWARDS: Final = "..."
"""Ends a list of ranks whose last is for all further slices."""
RankList = tuple[int | Literal["..."], ...]
_SIZE = re.compile(r"([0-9.]+(?:e[+-]?[0-9]+)?)\s*(?:([kmgtp])(i?))?b?")


def _items(value: Any) -> list[Any] | None:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else None


def parse_whole(value: Any) -> int:
    try:
        if isinstance(value, str):
            return int(value)
        if isinstance(value, float) and value.is_integer():
            return int(value)
        if not isinstance(value, bool):
            return operator.index(value)
    except (TypeError, ValueError):
        pass
    raise ValueError("expected a whole number")


def parse_number(value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("expected a finite number")


def parse_block(value: Any) -> tuple[int, int]:
    """Rows x columns; one number means a square.

    >>> parse_block("4X6"), parse_block(8)
    ((4, 6), (8, 8))
    """
    if isinstance(value, str):
        sides = re.split(r"[xX×,]", value)
    else:
        sides = _items(value) or [value]
    try:
        numbers = [parse_whole(side) for side in sides]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 2) or min(numbers) < 1:
        raise ValueError("expected rows x columns, each at least 1, as in 4x6")
    return numbers[0], numbers[-1]


def parse_rank(value: Any) -> int | RankList | str:
    """A rank, a rank per slice, or 'full'.

    >>> parse_rank("50"), parse_rank("80,20,20"), parse_rank("Full"), parse_rank([100, 0, ...])
    (50, (80, 20, 20), 'full', (100, 0, '...'))
    """
    if isinstance(value, str) and value.strip().lower() == "full":
        return "full"
    items = _items(value)
    if isinstance(value, str) and "," in value:
        items = value.strip("[]() ").split(",")
    onwards = items is not None and len(items) > 0 and str(items[-1]).strip() in (ONWARDS, "…", str(...))
    try:
        listed = [value] if items is None else items[: len(items) - onwards]
        ranks = [parse_whole(item) for item in listed]
    except ValueError:
        raise ValueError(
            "expected a whole number, one per slice (80,20,20 or 80,20,...), or 'full'"
        ) from None
    if not ranks or min(ranks) < 0 or max(ranks) < 1:
        raise ValueError("a rank must be at least 1; only some entries of a list may be 0")
    if items is None:
        return ranks[0]
    return (*ranks, ONWARDS) if onwards else tuple(ranks)


def parse_size(value: Any) -> int:
    """Bytes. MB and GB are decimal, MiB and GiB binary.

    >>> parse_size("1500MB"), parse_size("1 GiB")
    (1500000000, 1073741824)
    """
    found = _SIZE.fullmatch(str(value).strip().lower())
    try:
        if found:
            power = "kmgtp".index(found[2]) + 1 if found[2] else 0
            size = int(float(found[1]) * (1024 if found[3] else 1000) ** power)
            if size > 0:
                return size
    except (ValueError, OverflowError):
        pass
    raise ValueError("expected a size such as 1500MB or 2GiB")


def parse_duration(value: Any) -> float:
    """Seconds.

    >>> parse_duration(90), parse_duration("30 min"), parse_duration("01:30:00")
    (90.0, 1800.0, 5400.0)
    """
    text = str(value).strip().lower()
    if found := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        return float(3600 * int(found[1]) + 60 * int(found[2]) + int(found[3]))
    if found := re.fullmatch(r"(\d+\.?\d*) *(|s|sec|seconds?|m|min|minutes?|h|hours?|d|days?)", text):
        return float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2][:1], 1)
    raise ValueError("expected a time such as 90s, 30m, 2h or 01:30:00")


def parse_span(value: Any) -> tuple[int | None, int | None]:
    """Start and stop; either may be left out, and one number means that index alone.

    >>> parse_span("10:"), parse_span(slice(2, 5)), parse_span(3)
    ((10, None), (2, 5), (3, 4))
    """
    if isinstance(value, slice | range) and value.step in (None, 1):
        ends = [value.start, value.stop]
    elif isinstance(value, str):
        ends = [end.strip() or None for end in value.split(":")]
    else:
        ends = [] if isinstance(value, range) else _items(value) or [value]
    try:
        numbers = [None if end is None else parse_whole(end) for end in ends]
    except ValueError:
        numbers = []
    if len(numbers) == 1 and numbers[0] is not None:
        numbers.append(numbers[0] + 1)
    if len(numbers) != 2 or any(end is not None and end < 0 for end in numbers):
        raise ValueError("expected START:STOP, counted from 0")
    return numbers[0], numbers[1]


def parse_region(value: Any) -> list[Any]:
    spans = value.split(",") if isinstance(value, str) else _items(value)
    if spans is None or len(spans) != 2:
        raise ValueError("expected Y0:Y1,X0:X1")
    return spans


def parse_axes(value: Any) -> str:
    axes = str(value).strip().upper()
    if not (re.fullmatch("[A-Z]+", axes) and len(set(axes)) == len(axes) and {"Y", "X"} <= set(axes)):
        raise ValueError("expected one distinct letter per axis, with Y and X among them, as in ZYX")
    return axes


def parse_nodata(value: Any) -> int | float | str:
    if isinstance(value, str) and value.strip().lower() == "none":
        return "none"
    try:
        return float(value) if isinstance(value, float) else parse_whole(value)
    except ValueError:
        pass
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError("expected a number or 'none'") from None


def parse_metrics(value: Any, known: tuple[str, ...]) -> tuple[str, ...]:
    """Some of the known names, in their order.

    >>> parse_metrics("SSIM, max-abs-error", ("psnr", "max_abs_error", "ssim"))
    ('max_abs_error', 'ssim')
    """
    items = value.split(",") if isinstance(value, str) else _items(value)
    items = list(value) if isinstance(value, set | frozenset) else items or [value]
    names = [str(item).strip().lower().replace("-", "_") for item in items]
    for name in names:
        if name not in known:
            raise ValueError(f"unknown metric '{name[:60]}'; known: {', '.join(known)}")
    return tuple(name for name in known if name in names)
