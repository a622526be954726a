"""What a user would run in place of `decompose`. Each returns its factors, and a way to rebuild from them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.fft
import tifffile
import zarr
from numpy.typing import NDArray
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits

Rebuild = Callable[[], NDArray[Any]]


def algorithm_4(a: NDArray[Any], block: tuple[int, int], rank: int) -> Rebuild:
    """As typed in SciPy, with the missing conjugate put in. S is left as σ and C, which spares it work."""
    (m, n, slices), (m2, n2) = a.shape, block
    m1, n1 = m // m2, n // n2
    spectrum, factors = scipy.fft.fft(a.astype(float), axis=2), []
    for k in range(slices):
        rearranged = spectrum[:, :, k].reshape(m1, m2, n1, n2).transpose(2, 0, 3, 1).reshape(m1 * n1, m2 * n2)
        u, sigma, vh = svds(rearranged, k=1)
        factors.append((svds(sigma * u.reshape(n1, m1).T, k=rank), vh.reshape(n2, m2).T))
    return lambda: _inverse([np.kron(u * s @ vh, c) for (u, s, vh), c in factors])


def t_svd(a: NDArray[Any], rank: int) -> Rebuild:
    spectrum = scipy.fft.fft(a.astype(float), axis=2)
    factors = [svds(np.ascontiguousarray(spectrum[:, :, k]), k=rank) for k in range(a.shape[2])]
    return lambda: _inverse([u * s @ vh for u, s, vh in factors])


def _inverse(planes: list[NDArray[Any]]) -> NDArray[Any]:
    return scipy.fft.ifft(np.stack(planes, axis=2), axis=2).real


def dask_channels(a: NDArray[Any], rank: int) -> Rebuild:
    """`svd_compressed` on each channel, with two power iterations. In float32 those lose much accuracy."""
    channels = [da.from_array(a[:, :, k].astype(float), (1000, -1), name=False) for k in range(a.shape[2])]
    factors = dask.compute(*(da.linalg.svd_compressed(x, rank, n_power_iter=2, seed=0) for x in channels))
    return lambda: np.stack([u * s @ vh for u, s, vh in factors], axis=2)


def plain_dask(path: Path, block: int, rank: int) -> float:
    """The same method on a tiled TIFF, on Dask's threads: one read for C, one for B. Returns its error."""
    with tifffile.imread(path, aszarr=True) as store:
        image = da.from_zarr(zarr.open_array(store, mode="r"), chunks=(2048, 2048, -1))
        planes = image.shape[2] // 2 + 1

        def spectrum(tile: NDArray[Any]) -> NDArray[Any]:
            """(planes, blocks, pixels of a block)."""
            fourier = scipy.fft.rfft(tile.astype("float32"), axis=2)
            blocks = fourier.reshape(len(tile) // block, block, -1, block, planes).transpose(4, 0, 2, 1, 3)
            return blocks.reshape(planes, -1, block * block)

        def gram(tile: NDArray[Any]) -> NDArray[Any]:
            x = spectrum(tile)
            return (x.conj().swapaxes(1, 2) @ x).astype(complex)

        def project(tile: NDArray[Any], c: NDArray[Any]) -> NDArray[Any]:
            return (spectrum(tile) @ c).reshape(planes, len(tile) // block, -1).transpose(1, 2, 0)

        with threadpool_limits(1):
            grams = sum(dask.compute(*map(dask.delayed(gram), image.to_delayed().ravel())))
            c = np.linalg.eigh(grams)[1][..., -1:].astype("complex64")
            chunks = (*(tuple(size // block for size in sizes) for sizes in image.chunks[:2]), planes)
            b = image.map_blocks(project, c=c, chunks=chunks, meta=c[:0]).compute()
    kept = [
        _randomized(np.ascontiguousarray(b[..., k] if k else b[..., k].real), rank) for k in range(planes)
    ]
    copies = np.where(np.arange(planes) * 2 % image.shape[2], 2, 1)
    return float(np.sqrt(1 - copies @ kept / (copies @ np.einsum("kii->k", grams).real)))


def _randomized(b: NDArray[Any], rank: int) -> float:
    """The energy that a randomized SVD with one power step keeps."""
    q = np.linalg.qr(b @ np.random.default_rng(0).standard_normal((b.shape[1], rank + 10), "float32")).Q
    q = np.linalg.qr(b @ np.linalg.qr((q.conj().T @ b).conj().T).Q).Q
    sigma = np.linalg.svd(q.conj().T @ b, full_matrices=False).S[:rank].astype(float)
    return float(sigma @ sigma)


def tucker(a: NDArray[Any], rank: int) -> Rebuild:
    """TensorLy's `partial_tucker` over rows and columns: float32, randomized, two iterations."""
    from tensorly.decomposition import partial_tucker
    from tensorly.tenalg import multi_mode_dot

    options = {"modes": [0, 1], "n_iter_max": 2, "svd": "randomized_svd", "random_state": 0}
    (core, factors), _ = partial_tucker(a.astype("float32"), [rank, rank], **options)
    return lambda: multi_mode_dot(core, factors, modes=[0, 1])
