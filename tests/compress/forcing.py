"""Makes `compress` use a given scheme."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

from stpdask.kernels.coding import choice
from stpdask.kernels.coding.tables import flat_tables


def forcing(block, transform, group, learnt):
    """Stands in for the search, which would never pick some of these for so small an input."""

    def pick(sample, best):
        bases = np.random.default_rng(0).integers(-6, 7, (2, block - 1, block - 1)) if learnt else None
        changes = {"block": block, "transform": transform, "group": group, "learnt": bases}
        return sample.code(replace(best.scheme, tables=flat_tables(block), **changes), best.notch)

    return patch.object(choice, "_best_scheme", pick)
