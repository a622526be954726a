"""Nearest Kronecker products of every plane, from columns of blocks seen a few at a time.

With X_k = Ã_kᵀ (p x N: p = m2·n2 entries of N blocks), the C_kj are the leading eigenvectors of X_k X_kᴴ
and B_kj = C_kjᴴ X_k. Arguments named `x` are real channels, (channels, p, N). Coefficients are real too,
(channels·K, N), with their rows ordered by plane, then term, then real and imaginary part.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.blocks import gather
from stpdask.kernels.stp.linalg import leading_eigenvectors, widened
from stpdask.kernels.stp.transforms import Batch, Spectrum, Transform

Totals = dict[str, NDArray[Any]]
"""Sums over blocks, by name. Those of two sets of blocks add."""


def _stacked(array: NDArray[Any], batch: Batch, rows: int = 1) -> NDArray[Any]:
    """View a batch's rows as one real matrix for each plane."""
    return array[batch.channels.start * rows : batch.channels.stop * rows].reshape(
        batch.count, -1, array.shape[-1]
    )


def _packed_gram(x: NDArray[Any], parts: int) -> NDArray[Any]:
    """Return Re G + Im G for G = X Xᴴ. One is symmetric and the other antisymmetric, so nothing is lost."""
    if parts == 1:
        return x @ x.swapaxes(1, 2)
    real, imag = x[:, : x.shape[1] // 2], x[:, x.shape[1] // 2 :]
    packed = (real + imag) @ real.swapaxes(1, 2)
    packed += (imag - real) @ imag.swapaxes(1, 2)
    return packed


class GramSum:
    """Adds up the Gram matrices of some planes in float64, packed as real (planes, p, p).

    Blocks are first shifted by the mean of the first ones seen. Unshifted, float32 products of data
    such as 30000 ± 5 would drown all eigenvalues but the first.
    """

    def __init__(self, transform: Transform, planes: range, block: tuple[int, int]) -> None:
        self.transform = transform
        self.spectrum = transform.spectrum
        self.planes = planes
        self.block = block
        size = block[0] * block[1]
        self._packed = np.zeros((len(planes), size, size))
        self._sums = np.zeros((self.spectrum.channels, size, 1))
        self._shift: NDArray[Any] | None = None
        self._count = 0

    def add(self, pixels: NDArray[Any]) -> None:
        """Add whole blocks of pixels."""
        x = self.transform.forward(gather(pixels, self.block))
        if self._shift is None:
            self._shift = x.mean(axis=2, keepdims=True)
        self._count += x.shape[2]
        ones = np.ones((x.shape[2], 1), x.dtype)
        for batch in self.spectrum.batches(x[0].size, self.planes):
            shifted = _stacked(x, batch) - _stacked(self._shift, batch)
            _stacked(self._sums, batch)[...] += shifted @ ones
            self._of(batch)[...] += _packed_gram(shifted, batch.parts)

    def finish(self) -> NDArray[np.float64]:
        """Return the sum for the unshifted blocks, since the paper's model has no mean."""
        if self._shift is not None:
            offset = self._sums / self._count
            for batch in self.spectrum.batches(self._packed[0].size, self.planes):
                mean = _stacked(offset, batch) + _stacked(self._shift, batch)
                change = _packed_gram(mean, batch.parts) - _packed_gram(_stacked(offset, batch), batch.parts)
                self._of(batch)[...] += self._count * change
        return self._packed

    def _of(self, batch: Batch) -> NDArray[np.float64]:
        return self._packed[batch.planes.start - self.planes.start : batch.planes.stop - self.planes.start]


def basis_of_gram(packed: NDArray[Any], parts: int, terms: int) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Return the eigenvalues (terms,) and vectors (p, terms) of one plane's packed Gram matrix."""
    gram = (packed + packed.T) / 2
    if parts == 2:
        gram = gram + 0.5j * (packed - packed.T)
    return leading_eigenvectors(gram, terms)


class Basis:
    """The C_kj of a range of planes, (planes, p, K), applied to real channels.

    A complex a + ib acts on stacked real and imaginary parts as the two real columns [a; b] and [-b; a].
    """

    def __init__(self, spectrum: Spectrum, vectors: NDArray[Any], dtype: Any, first_plane: int = 0) -> None:
        self.spectrum = spectrum
        self.planes = range(first_plane, first_plane + len(vectors))
        self.size, self.terms = vectors.shape[1:]
        self.rows = spectrum.channels * self.terms
        """Real coefficients of a block."""
        self._real: list[tuple[slice, NDArray[Any]]] = []
        for batch in spectrum.batches(planes=self.planes):
            chosen = vectors[batch.planes.start - first_plane : batch.planes.stop - first_plane]
            real = np.empty((batch.count, batch.parts, self.size, self.terms, batch.parts), dtype)
            real[:, 0, :, :, 0] = chosen.real
            if batch.parts == 2:
                real[:, 1, :, :, 0] = chosen.imag
                real[:, 0, :, :, 1] = -chosen.imag
                real[:, 1, :, :, 1] = chosen.real
            self._real.append((batch.planes, real.reshape(batch.count, batch.parts * self.size, -1)))
        self._batches: dict[int, list[tuple[Batch, NDArray[Any]]]] = {}

    def batches(self, blocks: int) -> list[tuple[Batch, NDArray[Any]]]:
        """Return cache-sized batches for this many blocks, each with its real (planes, parts·p, parts·K)."""
        if blocks not in self._batches:
            self._batches[blocks] = [
                (batch, real[batch.planes.start - run.start : batch.planes.stop - run.start])
                for run, real in self._real
                for batch in self.spectrum.batches(self.size * blocks, range(run.start, run.stop))
            ]
        return self._batches[blocks]

    def remove(self, x: NDArray[Any]) -> None:
        """Overwrite X with what the terms leave of it, R = X - C Cᴴ X."""
        for batch, real in self.batches(x.shape[2]):
            blocks = _stacked(x, batch)
            blocks -= _product(real, real.swapaxes(1, 2) @ blocks)

    def multiply_gram(self, x: NDArray[Any], product: NDArray[Any], energies: NDArray[Any]) -> None:
        """Add X Xᴴ C to `product` and ‖X‖² to `energies`: a step of subspace iteration."""
        for batch, real in self.batches(x.shape[2]):
            blocks = _stacked(x, batch)
            place = slice(batch.planes.start - self.planes.start, batch.planes.stop - self.planes.start)
            product[place] += _complex(blocks @ (blocks.swapaxes(1, 2) @ real), batch.parts)
            energies[place] += _energies(blocks)

    def expand(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        """Return the channels Σ_j C_j B_j."""
        out = np.empty((self.spectrum.channels, self.size, coefficients.shape[1]), coefficients.dtype)
        for batch, real in self.batches(0):
            _product(real, _stacked(coefficients, batch, self.terms), _stacked(out, batch))
        return out


class Projector:
    """Projects blocks on a basis, and adds up what is kept and what is left.

    The residual is ‖X‖² - ‖B‖² only while it is a large enough share of ‖X‖² for that to be accurate.
    Otherwise, and always in float64, it is measured.
    """

    SUBTRACTS_ABOVE = 2e-3

    def __init__(self, basis: Basis, transform: Transform, block: tuple[int, int], check: bool) -> None:
        self.basis = basis
        self.transform = transform
        self.block = block
        self.check = check

    def start(self) -> Totals:
        """Return the sums over no blocks.

        `subtracted` is ‖X‖² of the blocks whose residual came from subtraction. `pull` is X Bᴴ, which is
        summed only with `check`.
        """
        planes = self.basis.spectrum.planes
        checked_planes = planes if self.check else 0
        return {
            "energies": np.zeros(self.basis.rows),
            "residuals": np.zeros(planes),
            "subtracted": np.zeros(planes),
            "pull": np.zeros((checked_planes, 2 * self.basis.size, 2)),
        }

    def project(self, pixels: NDArray[Any], totals: Totals) -> NDArray[Any]:
        """Return the coefficients B = Cᴴ X of whole blocks, as (channels·K, m1, n1), and add to `totals`."""
        x = self.transform.forward(gather(pixels, self.block))
        terms = self.basis.terms
        # A block of one pixel is its own coefficient, and leaves no residual.
        out = x[:, 0] if self.basis.size == 1 else np.empty((len(x) * terms, x.shape[2]), x.dtype)
        for batch, real in self.basis.batches(x.shape[2]):
            blocks = _stacked(x, batch)
            b = _stacked(out, batch, terms)
            if self.basis.size > 1:
                np.matmul(real.swapaxes(1, 2), blocks, out=b)
            wide = widened(b)
            kept = np.vecdot(wide, wide)
            totals["energies"][batch.channels.start * terms : batch.channels.stop * terms] += kept.ravel()
            if self.check:
                totals["pull"][batch.planes, : real.shape[1], : batch.parts] += blocks @ b.swapaxes(1, 2)
            if self.basis.size > 1 and not self._subtract(totals, batch.planes, blocks, kept.sum(axis=1)):
                blocks -= _product(real, b)
                totals["residuals"][batch.planes] += _energies(blocks)
        return out.reshape(len(out), len(pixels) // self.block[0], -1)

    def _subtract(self, totals: Totals, planes: slice, x: NDArray[Any], kept: NDArray[Any]) -> bool:
        """Add ‖X‖² - ‖B‖² to the residuals if that is accurate enough, and return whether it was."""
        if x.dtype != np.float32:
            return False
        total = _energies(x)
        residuals = totals["residuals"][planes] + total - kept
        subtracted = totals["subtracted"][planes] + total
        accurate = bool((residuals >= self.SUBTRACTS_ABOVE * subtracted).all())
        if accurate:
            totals["residuals"][planes] = residuals
            totals["subtracted"][planes] = subtracted
        return accurate

    def finish(self, totals: Totals) -> Totals:
        """Return ‖B‖² as (planes, K), and of each plane ‖R‖² and, for a single term with `check`, ‖R Bᴴ‖."""
        spectrum = self.basis.spectrum
        drifts = np.zeros(spectrum.planes)
        if self.check:
            for batch, narrow in self.basis.batches(0):
                real = widened(narrow)
                pull = totals["pull"][batch.planes, : narrow.shape[1], : batch.parts]
                # R Bᴴ is the part of X Bᴴ that lies outside C.
                drift = _complex(pull - real @ (real.swapaxes(1, 2) @ pull), batch.parts)[..., 0]
                drifts[batch.planes] = np.hypot.reduce(np.abs(drift), axis=1)
        parts = np.repeat(spectrum.parts, self.basis.terms)
        energies = np.add.reduceat(totals["energies"], np.cumsum(parts) - parts).reshape(spectrum.planes, -1)
        return {"energies": energies, "residuals": totals["residuals"], "drifts": drifts}


def _energies(x: NDArray[Any]) -> NDArray[np.float64]:
    """Return the squared norm of each matrix. Only short sums are left to float32."""
    return np.asarray(np.vecdot(x, x).sum(axis=1, dtype=np.float64))


def _product(left: NDArray[Any], right: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
    # matmul is several times slower than broadcasting when the inner side is 1.
    operation = np.multiply if left.shape[2] == 1 else np.matmul
    return np.asarray(operation(left, right, out=out))


def _complex(product: NDArray[Any], parts: int) -> NDArray[Any]:
    """Return X Bᴴ from the real product X Bᵀ of stacked real and imaginary parts."""
    if parts == 1:
        return product
    real, imag = np.split(product, 2, axis=1)
    return (real[..., ::2] + imag[..., 1::2]) + 1j * (imag[..., ::2] - real[..., 1::2])


def shortfall(kept: NDArray[Any], residual: NDArray[Any], drift: NDArray[Any]) -> NDArray[np.float64]:
    """Bound how much more energy the best single term of each plane keeps than the one that was used.

    Parameters
    ----------
    kept, residual, drift : (planes,) arrays
        ‖B‖², ‖R‖² and ‖R Bᴴ‖ over the whole input.

    Notes
    -----
    In a basis that starts with C, the Gram matrix is [[kept, dᴴ], [d, R Rᴴ]], and ‖R Rᴴ‖₂ ≤ residual.
    So its largest eigenvalue is at most that of [[kept, drift], [drift, residual]].
    """
    gap = (kept - residual) / 2
    return np.asarray(np.hypot(gap, drift) - gap)
