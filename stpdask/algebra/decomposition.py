"""Algorithm 4 of the paper, the truncated STP-SVD of a tensor, with its steps and its letters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stpdask.algebra._arrays import Array, along_tubes, as_array, as_block
from stpdask.algebra._chunks import can_rechunk, tiled
from stpdask.algebra._slices import diagonal_kron, truncated_svds
from stpdask.algebra._terms import Block, kronecker_terms
from stpdask.base.errors import InputError
from stpdask.base.settings.spelling import parse_rank
from stpdask.kernels.stp.linalg import widened
from stpdask.kernels.stp.ranks import listed_ranks
from stpdask.kernels.stp.transforms import Spectrum


def stp_svd(
    a: ArrayLike, block: int | str | Sequence[int], rank: int | str | Sequence[int]
) -> tuple[Any, Any, Any]:
    """Return U, S and V with A ≈ U ⋉ S ⋉ Vᴴ, by Algorithm 4: the truncated STP-SVD.

    Parameters
    ----------
    a : (m, n, l) or (m, n) array
        A, real or complex. Its last row and column are repeated up to whole blocks.
    block : (m2, n2), or one number for a square
    rank : int, one for each slice, or 'full'
        R. A 0 drops its slice. With 'full' this is Algorithm 3, and for a matrix Algorithm 2 or 1.

    Returns
    -------
    U, S, V : (m1, r, l), (r·m2, r·n2, l) and (n1, r, l) arrays, where r is the largest rank
        They are those of ``decompose(a, block=block, rank=rank, solver="exact").factors()``.

    Notes
    -----
    A Dask array gives one lazy graph, which reads it twice: for the Cᵢ and then for the Bᵢ.
    Compute the three together, with `dask.compute` or `dask.persist`. Each Bᵢ must fit one task.
    `stpdask.decompose` has no such limit and is many times faster, but runs at once.

    The SVD takes about eight times the bytes of Bᵢ, and time cubic in its side. If each frame is a chunk,
    every tube crosses all the chunks, so Dask must hold the whole input. NaN is refused.

    C is exact where the blocks' Gram matrix fits a chunk: by default for blocks of up to 4096 pixels, or 2896
    in complex or Fourier slices. Larger blocks use a sketch of k rows, a quarter of a chunk or at least 8,
    which is merged in a tree. Each level adds at most 1/k to the squared error of B ⊗ C, and on pictures far
    less.

    Examples
    --------
    >>> U, S, V = stp_svd(np.random.default_rng(0).random((40, 60, 3)), block=(4, 6), rank=5)
    >>> U.shape, S.shape, V.shape
    ((10, 5, 3), (20, 30, 3), (10, 5, 3))
    """
    a, block = as_array(a, (2, 3)), as_block(block)
    A = _in_whole_blocks(a, block)
    # Fourier slice l - i of a real A is the conjugate of slice i, so only the first half is worked on.
    real_slices = None if np.iscomplexobj(A) else A.shape[2]
    R = _ranks(rank, A, block)

    # Step 1. Perform the Fourier transform on A: Â = fft(A, [], 3).
    A_hat = along_tubes(A, "dft", real_slices=real_slices)

    # Step 2. For each slice i, compute Bᵢ and Cᵢ by Lemma 4.1, and do a truncated SVD on Bᵢ.
    B, C = kronecker_terms(A_hat, block)  # Â(:, :, i) ≈ Bᵢ ⊗ Cᵢ
    U_hat, sigma_B, V_hat = truncated_svds(B, R)  # [Uᵢ, Σ_Bᵢ, Vᵢ] = svds(Bᵢ, R(i))
    S_hat = diagonal_kron(sigma_B, C)  # Σᵢ = Σ_Bᵢ ⊗ Cᵢ

    # Step 3. U = ifft(U, [], 3), S = ifft(S, [], 3) and V = ifft(V, [], 3).
    U, S, V = (along_tubes(x, "dft", inverse=True, real_slices=real_slices) for x in (U_hat, S_hat, V_hat))

    if a.ndim == 2:
        return U[:, :, 0], S[:, :, 0], V[:, :, 0]
    return U, S, V


def _in_whole_blocks(a: Array, block: Block) -> Array:
    """Return a tensor in double precision, padded by its edge. No chunk of it cuts a block or a tube."""
    if not a.size > 0:
        raise InputError(f"stp_svd needs an array whose sides are known and not 0, not of shape {a.shape}")
    tensor = a[:, :, None] if a.ndim == 2 else a
    m, n, slices = tensor.shape
    padding = ((0, -m % block[0]), (0, -n % block[1]), (0, 0))
    if np.any(padding):
        tensor = np.pad(tensor, padding, mode="edge")
    if not can_rechunk(tensor):
        return widened(tensor)
    dtype = np.result_type(tensor.dtype, np.float64)
    # The tiles must still fit a chunk once they are complex.
    return tiled(tensor, (*block, slices), np.dtype(complex).itemsize).astype(dtype)


def _ranks(rank: int | str | Sequence[int], tensor: Array, block: Block) -> NDArray[np.intp]:
    """Check the ranks, and return one for each slice that is factored."""
    m, n, slices = tensor.shape
    m1, n1 = m // block[0], n // block[1]
    try:
        parsed = parse_rank(rank)
    except ValueError as error:
        raise InputError(f"rank {rank}: {error}") from None
    spectrum = Spectrum("dft", (slices,), np.iscomplexobj(tensor))
    if isinstance(parsed, tuple):
        ranks = listed_ranks("the array", parsed, spectrum)
    elif parsed == "full":
        ranks = np.full(spectrum.planes, min(m1, n1))
    else:
        ranks = np.full(spectrum.planes, parsed)
    if ranks.max() > min(m1, n1):
        raise InputError(
            f"rank {ranks.max()} is above the smaller side of B ({m1} x {n1}); lower the rank or the block"
        )
    return ranks
