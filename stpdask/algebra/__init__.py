"""The paper's algebra and its Algorithm 4, for real and complex NumPy, Dask or xarray arrays.

A tensor is rows x columns x slices. With a Dask array among its arguments, a function returns a lazy one;
the checks (`is_unitary`, `is_f_diagonal`) compute their answer. The axes of a DataArray are taken in
their order, whatever their names.

Products and transposes take ``transform``: 'dft' as in the paper, 'dct', 'identity' (slice by slice), or a
unitary l x l matrix. Pass a decomposition's `transform` to work with its factors.

`norm`, `circ_inverse` and the transposes of a matrix return a DataArray for one, and that `norm` skips NaN as
xarray does. `stp`, `t_product` and `kron` return a Dask array even for a DataArray in memory. The others
return the kind of array that it holds.

Chunks are kept near Dask's ``array.chunk-size``, as it is at the call. One is larger only where it must hold
a block with its tubes, or a whole B; `circ_inverse` and the transposes mostly keep the chunks that they are
given. A graph grows in step with its input and output, except that a product of two large arrays pairs their
tiles, as any matrix product does.
"""

from stpdask.algebra.checks import is_f_diagonal, is_unitary, norm
from stpdask.algebra.decomposition import stp_svd
from stpdask.algebra.folding import circ, circ_inverse, fold, unfold
from stpdask.algebra.kronecker import kron, nearest_kronecker, rearrange
from stpdask.algebra.products import conj_transpose, identity, stp, t_product, transpose

__all__ = [
    "circ",
    "circ_inverse",
    "conj_transpose",
    "fold",
    "identity",
    "is_f_diagonal",
    "is_unitary",
    "kron",
    "nearest_kronecker",
    "norm",
    "rearrange",
    "stp",
    "stp_svd",
    "t_product",
    "transpose",
    "unfold",
]
