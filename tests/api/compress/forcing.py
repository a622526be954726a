"""Makes `compress` transform its tiles in a given way."""

from unittest.mock import patch

from stpdask.kernels.coding import lossy
from stpdask.kernels.coding.recipes import BASES, Recipe, largest_block
from stpdask.kernels.coding.transformed import Transformed


def forcing(group, learnt, bases):
    """Stands in for the search, which would never pick some of these for so small an input."""

    def transformed(planes, steps, *_):
        fitting = tuple(n if BASES[n].block <= largest_block(planes.shape[1:]) else 0 for n in bases)
        return Transformed(planes, steps, Recipe(min(group, len(planes)), learnt, fitting))

    return patch.object(lossy, "Transformed", transformed)
