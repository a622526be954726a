"""A result's products with the user's data: `@`, `project` and `linear_operator`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stpdask.api.results.sources import Operand, open_multiplier, open_projected
from stpdask.base.errors import InputError
from stpdask.base.raster import Layout
from stpdask.base.settings import ReadSettings
from stpdask.passes import products
from stpdask.passes.lazy import labelled
from stpdask.passes.residual import lazy_floats
from stpdask.store.factored import FactoredModel
from stpdask.store.products import Products, U, V

if TYPE_CHECKING:
    from dask.array import Array
    from scipy.sparse.linalg import LinearOperator


def multiply(model: FactoredModel, x: Any) -> "Array":
    if isinstance(x, list | tuple):
        x = np.asarray(x)
    if getattr(x, "ndim", None) == 1 and model.spectrum.slices == 1:
        return labelled(multiply(model, _column(x))[:, 0], "product")
    operand = open_multiplier(model, x)
    return _in_order_of(operand, products.multiply(model, _tensor(model, operand, V)), "product")


def project(model: FactoredModel, term: int, new: Any, reading: ReadSettings) -> "Array":
    if getattr(new, "ndim", None) == 1 and model.spectrum.slices == 1:
        return labelled(project(model, term, _column(new), reading)[:, 0], "projection")
    operand = open_projected(model, new, reading)
    return _in_order_of(operand, products.project(model, term, _tensor(model, operand, U)), "projection")


def linear_operator(model: FactoredModel) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    rows, columns, slices = model.layout.tensor_shape
    if slices > 1:
        raise InputError(
            f"{model.name}: a linear operator is for a matrix, and there are {slices} slices; use result @ x"
        )
    steps = Products(model, np.dtype("float64"))

    def forward(x: Any) -> Any:
        return products.multiply_matrix(steps, V, np.asarray(x).reshape(columns, -1))

    def backward(x: Any) -> Any:
        return products.multiply_matrix(steps, U, np.asarray(x).reshape(rows, -1))

    dtype = np.result_type(model.floats, np.float64)
    return LinearOperator(
        (rows, columns), matvec=forward, matmat=forward, rmatvec=backward, rmatmat=backward, dtype=dtype
    )


def _column(vector: Any) -> Any:
    import dask.array as da

    if hasattr(vector, "dims"):  # a DataArray keeps its coordinates and its packing
        return vector.expand_dims(f"{vector.dims[0]} column", axis=1)
    if not isinstance(vector, np.ndarray):
        vector = da.asanyarray(vector)
    return vector[:, None]


def _tensor(model: FactoredModel, operand: Operand, axis: int) -> "Array":
    source = operand.source
    shape = source.layout.tensor_shape
    layout = Layout(shape, "YXZ", np.result_type(source.layout.dtype, model.precision))
    return lazy_floats(source, operand.holes, layout, products.product_chunks(model, axis, shape[1]))


def _in_order_of(operand: Operand, tensor: Any, label: str) -> "Array":
    """Return a tensor with the axes of the caller's data, of which only the rows have another length."""
    layout = operand.source.layout
    shape = list(layout.shape)
    shape[layout.axes.index("Y")] = len(tensor)
    array: Any = replace(layout, shape=tuple(shape)).from_tensor(tensor)
    return labelled(operand.transposed_back(array), label)
