"""How the results of a pass's tasks become one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.store.workspace import Arrays

Rule = Callable[[NDArray[Any], NDArray[Any]], Any]
"""Joins two tasks' values of one result. It must be associative, and pickle by its name."""


@dataclass(frozen=True)
class Merge:
    """Joins each result that both tasks have by its rule, or by adding if it has none.

    >>> Merge({"low": np.minimum})({"low": 2, "count": 1}, {"low": 3, "count": 4, "own": 9})
    {'low': np.int64(2), 'count': np.int64(5), 'own': 9}
    """

    rules: Mapping[str, Rule]

    def __call__(self, first: Arrays, second: Arrays) -> Arrays:
        merged = {**first, **second}
        for name in first.keys() & second.keys():
            merged[name] = self.rules.get(name, np.add)(first[name], second[name])
        return merged


add = Merge({})
