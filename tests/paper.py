"""The paper, typed as it is printed: dense, slow and obvious. The two corrections are marked."""

from types import SimpleNamespace

import numpy as np
import scipy.fft


def unfold(a):
    return np.vstack([a[:, :, k] for k in range(a.shape[2])])


def fold(matrix, slices):
    return np.stack(np.split(matrix, slices), axis=2)


def circ(a):
    slices = a.shape[2]
    return np.block([[a[:, :, (i - j) % slices] for j in range(slices)] for i in range(slices)])


def matrix_stp(a, b):
    """Lemma 2.2."""
    n, p = a.shape[1], b.shape[0]
    return a @ np.kron(b, np.eye(n // p)) if n >= p else np.kron(a, np.eye(p // n)) @ b


def stp(a, b):
    """Definition 3.3."""
    n, p = a.shape[1], b.shape[0]
    unit = np.eye(max(n, p) // min(n, p))[:, :, None]
    a, b = (a, np.kron(b, unit)) if n >= p else (np.kron(a, unit), b)
    return fold(circ(a) @ unfold(b), a.shape[2])


def rearrange(a, block):
    """Equations 4.1 and 4.2."""
    m2, n2 = block
    rows, columns = range(0, a.shape[0], m2), range(0, a.shape[1], n2)
    return np.array([a[i : i + m2, j : j + n2].ravel("F") for j in columns for i in rows])


def transforms(a, kind):
    """Forward, inverse, and Parseval's factor."""
    if kind == "dft":
        return np.fft.fft, np.fft.ifft, 1 / a.shape[2]
    if kind == "dct":
        return lambda x: scipy.fft.dct(x, norm="ortho"), lambda x: scipy.fft.idct(x, norm="ortho"), 1
    vh = np.linalg.svd(a.reshape(-1, a.shape[2]), full_matrices=False)[2]
    return lambda x: x @ vh.conj().T, lambda x: x @ vh, 1


def stp_svd(tensor, block, ranks, terms=1, transform="dft"):
    """Algorithm 4, on the tensor padded by its edge. Errors are relative, and only `error` is cropped."""
    (m, n, slices), (m2, n2) = tensor.shape, block
    a = np.pad(tensor, ((0, -m % m2), (0, -n % n2), (0, 0)), mode="edge").astype(
        np.result_type(tensor, float)
    )
    forward, inverse, parseval = transforms(a[:m, :n], transform)
    spectrum, m1, n1 = forward(a), a.shape[0] // m2, a.shape[1] // n2
    model, untruncated = np.zeros((2, *a.shape), complex)
    sigmas, bound = np.zeros((terms, slices, min(m1, n1))), 0
    for k in range(slices):
        u, s, vh = np.linalg.svd(rearrange(spectrum[:, :, k], block), full_matrices=False)
        for j in range(terms):
            b = s[j] * u[:, j].reshape(m1, n1, order="F")
            c = vh[j].reshape(m2, n2, order="F")  # corrected: a row of Vᴴ is conj(V[:, j])
            left, sigmas[j, k], right = np.linalg.svd(b, full_matrices=False)
            r = ranks[k]
            model[:, :, k] += np.kron(left[:, :r] * sigmas[j, k, :r] @ right[:r], c)
            untruncated[:, :, k] += np.kron(b, c)
        bound += np.linalg.norm(s[terms:]) + np.linalg.norm(sigmas[:, k, ranks[k] :])
    model, untruncated = inverse(model)[:m, :n], inverse(untruncated)[:m, :n]
    size = np.linalg.norm(a[:m, :n])
    return SimpleNamespace(
        model=model if np.iscomplexobj(a) else model.real,
        sigmas=sigmas,
        error=np.linalg.norm(tensor - model) / size,
        kronecker_error=np.linalg.norm(tensor - untruncated) / size,
        bound=bound * np.sqrt(parseval) / size,  # corrected: Parseval's factor
    )
