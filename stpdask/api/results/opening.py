"""From a store to its result, and from either to its model."""

from typing import TypeAlias

from stpdask.api.options import PathLike
from stpdask.api.results.decomposition import Decomposition
from stpdask.api.results.result import Result
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model
from stpdask.store.opening import open_model

StoreLike: TypeAlias = PathLike | Result


def result_of(model: Model) -> Result:
    return Decomposition(model) if isinstance(model, FactoredModel) else Result(model)


def model_of(store: StoreLike) -> Model:
    """What a command's STORE argument names."""
    return store._model if isinstance(store, Result) else open_model(store)


def open(store: StoreLike) -> Result:
    """Open a store of either kind. Only its manifest is read.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> _ = stpdask.decompose(np.eye(16), "eye.stp.zarr", block=2, rank="full")
    >>> bool(np.allclose(stpdask.open("eye.stp.zarr").reconstruct(), np.eye(16)))
    True
    """
    return result_of(model_of(store))
