"""Hill climbing along a short list of options, each of which is dear to try."""

from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def climb(options: Sequence[T], start: int, cost: Callable[[T], float]) -> tuple[float, T]:
    """Return the least cost found, and its option. Go up the list while the cost falls, or else down it.

    >>> climb(range(10), 5, lambda number: abs(number - 2))
    (0, 2)
    """
    least, best = cost(options[start]), options[start]
    for run in (options[start + 1 :], options[:start][::-1]):
        for option in run:
            if (found := cost(option)) >= least:
                break
            least, best = found, option
        if best != options[start]:
            break
    return least, best
