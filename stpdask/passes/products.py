"""The lazy graphs of a model's products: a sum over bands of rows, for each strip of columns."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout
from stpdask.base.raster.grid import Shape
from stpdask.cluster.blas import one_blas_thread
from stpdask.kernels.samples.pixels import pad_to_blocks
from stpdask.passes.lazy import lazy_array, lazy_name
from stpdask.store.factored import FactoredModel
from stpdask.store.products import Products, U, V
from stpdask.store.unrounded import Unrounded

if TYPE_CHECKING:
    from dask.array import Array
    from dask.delayed import Delayed

CHUNK_SAMPLES = 2**22
"""A task holds its tensor about five times over: as it is read, transformed, gathered and multiplied."""
LEAST_BLOCKS = 64
"""A band of fewer rows of blocks would make slow products, so the columns are cut first."""
TASK_VECTOR_BYTES = 2**26
"""A task reads about this much of U or V at most, so that a product with one column has many tasks."""
FAN_IN = 4


def product_chunks(model: FactoredModel, axis: int, columns: int) -> Shape:
    """Return the chunks of a tensor that is to be contracted with U or V, so that its cores are no larger."""
    slices, rows = model.spectrum.slices, min(LEAST_BLOCKS, model.sides[axis])
    per_column = max(model.block) * max(rows * slices, 2 * int(model.ranks.sum()))
    width = min(columns, _power_of_two(CHUNK_SAMPLES // per_column))
    return _band(model, axis, width), width, slices


def _band(model: FactoredModel, axis: int, width: int) -> int:
    side = model.block[axis]
    blocks = min(
        CHUNK_SAMPLES // (side * width * model.spectrum.slices), TASK_VECTOR_BYTES // model.row_bytes
    )
    return side * _power_of_two(blocks)


def _power_of_two(most: int) -> int:
    """Return the largest up to this, since the chunks of files are often such. It is at least 1."""
    return 1 << (max(most, 1).bit_length() - 1)


def multiply(model: FactoredModel, tensor: "Array") -> "Array":
    """Return the t-product of the model and a tensor of floats, which is in `product_chunks`."""
    import dask.array as da

    is_real = model.layout.dtype.kind != "c"
    if is_real and model.spectrum.complex_input and model.spectrum.slices > 1:
        return _multiply_decoded(model, tensor)
    if is_real and tensor.dtype.kind == "c":
        return multiply(model, tensor.real) + 1j * multiply(model, tensor.imag)
    steps = Products(model, np.finfo(tensor.dtype).dtype)
    shared = _shared(steps, None)
    cores = _cores(shared, steps, V, tensor)
    cores = cores.map_blocks(
        _apply_blocks,
        shared,
        chunks=(steps.triples, model.block[0], cores.chunks[2]),
        meta=np.empty((0, 0, 0), steps.core_dtype),
        token="stpdask-core",
    )
    rows = da.arange(model.layout.tensor_shape[0], chunks=_band(model, U, int(tensor.chunksize[1])))
    product: Array = da.blockwise(
        _expand,
        "iql",
        *(shared, None),
        *(rows, "i"),
        *(cores, "tsq"),
        new_axes={"l": model.spectrum.slices},
        concatenate=True,
        meta=np.empty((0, 0, 0), steps.dtype),
        token="stpdask-product",
    )
    return product.real if is_real else product


def _multiply_decoded(model: FactoredModel, tensor: "Array") -> "Array":
    """Return the product with real data that had a complex transform.

    Their model is the real part of what the factors give, and each transformed slice of that mixes the
    factors of all slices. So it is decoded, a chunk at a time.
    """
    from stpdask.algebra import t_product

    shape, columns = model.layout.tensor_shape, int(tensor.chunksize[0])
    rows = model.block[0] * _power_of_two(CHUNK_SAMPLES // (model.block[0] * columns * shape[2]))
    decoded = Unrounded(model, Layout(shape, "YXZ", model.floats), filled=True)
    values = lazy_array(
        decoded, chunks=(rows, columns, shape[2]), label="model", identity=decoded.fingerprint()
    )
    product: Array = t_product(values, tensor, model.transform.matrix)
    return product


def project(model: FactoredModel, term: int, tensor: "Array") -> "Array":
    """Return one term's Uᴴ ⋉ tensor, for a tensor of floats in `product_chunks`."""
    import dask.array as da

    if tensor.dtype.kind == "c" and not model.spectrum.complex_input:
        return project(model, term, tensor.real) + 1j * project(model, term, tensor.imag)
    steps = Products(model, np.finfo(tensor.dtype).dtype, term)
    shared, rank = _shared(steps, term), max(1, int(model.ranks[:, term].max()))
    projection: Array = da.blockwise(
        _as_tensor,
        "iql",
        *(shared, None),
        *(rank, None),
        *(_cores(shared, steps, U, tensor), "tsq"),
        new_axes={"i": rank * model.block[0], "l": model.spectrum.slices},
        concatenate=True,
        meta=np.empty((0, 0, 0), steps.dtype),
        token="stpdask-projection",
    )
    return projection


def multiply_matrix(steps: Products, axis: int, matrix: NDArray[Any]) -> NDArray[Any]:
    """Return A x (axis V) or Aᴴ x (axis U) for a model of one slice.

    It makes no graph, which would cost more than most of the many products that a solver asks for.
    """
    model, other = steps.model, 1 - axis
    is_real = model.layout.dtype.kind != "c"
    if is_real and matrix.dtype.kind == "c":
        return multiply_matrix(steps, axis, matrix.real) + 1j * multiply_matrix(steps, axis, matrix.imag)
    rows = slice(0, model.layout.tensor_shape[other])
    out = np.empty((rows.stop, matrix.shape[1]), steps.dtype)
    width = max(1, product_chunks(model, axis, matrix.shape[1])[1])
    for start in range(0, matrix.shape[1], width):
        strip = slice(start, start + width)
        core = steps.contract(axis, 0, matrix[:, strip, None])
        out[:, strip] = steps.expand(other, rows, steps.apply_blocks(axis, core))[..., 0]
    return out.real if is_real else out


def _shared(steps: Products, term: int | None) -> "Delayed":
    """Return them as one node of a graph, which is neither hashed nor copied into each task."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    from stpdask.passes.scattered import layer_holding

    key = lazy_name("factors", steps.model.fingerprint(), steps.dtype, steps.core_dtype, term)
    return Delayed(key, HighLevelGraph({key: layer_holding(key, steps)}, {key: set()}))


def _cores(shared: "Delayed", steps: Products, axis: int, tensor: "Array") -> "Array":
    """Return the core of each strip of columns, summed over its bands."""
    import dask.array as da

    bands = da.blockwise(
        _contract,
        "itsq",
        *(shared, None),
        *(axis, None),
        *(da.arange(len(tensor), chunks=(tensor.chunks[0],)), "i"),
        *(tensor, "iql"),
        new_axes={"t": steps.triples, "s": steps.model.block[axis]},
        adjust_chunks={"i": 1},
        concatenate=True,
        meta=np.empty((0, 0, 0, 0), steps.core_dtype),
        token="stpdask-contract",
    )
    cores: Array = bands.sum(axis=0, split_every=FAN_IN)
    return cores


@one_blas_thread()
def _contract(steps: Products, axis: int, rows: NDArray[np.intp], tensor: NDArray[Any]) -> NDArray[Any]:
    side = steps.model.block[axis]
    if axis == U:  # data that are projected get the padding that the source got
        tensor = pad_to_blocks(tensor, (side, 1))
    return steps.contract(axis, int(rows[0]) // side, tensor)[None]


@one_blas_thread()
def _apply_blocks(core: NDArray[Any], steps: Products) -> NDArray[Any]:
    return steps.apply_blocks(V, core)


@one_blas_thread()
def _expand(steps: Products, rows: NDArray[np.intp], core: NDArray[Any]) -> NDArray[Any]:
    return steps.expand(U, slice(int(rows[0]), int(rows[-1]) + 1), core)


@one_blas_thread()
def _as_tensor(steps: Products, rank: int, core: NDArray[Any]) -> NDArray[Any]:
    return steps.as_tensor(rank, core)
