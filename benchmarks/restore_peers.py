"""What `restore` is measured against. Each takes float pixels scaled to 0..1, as rows x columns x slices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from skimage import restoration

# ADMM's penalty starts where the first threshold leaves something and grows by the customary tenth a step.
# It stops as soon as more steps no longer change the PSNR, so that its time is not inflated.
PENALTY, GROWTH, TOLERANCE, MAX_STEPS = 0.01, 1.1, 1e-3, 200


def _shrink_singular_values(a: NDArray[Any], threshold: float) -> NDArray[Any]:
    """The proximal step of the tensor nuclear norm, on half the spectrum."""
    u, s, vh = np.linalg.svd(np.fft.rfft(a).transpose(2, 0, 1), full_matrices=False)
    rank = int((s > threshold).sum(axis=1).max())
    spectrum = u[..., :rank] * np.maximum(s - threshold, 0)[:, None, :rank] @ vh[:, :rank]
    return np.fft.irfft(spectrum.transpose(1, 2, 0), a.shape[2])


def _admm(a: NDArray[Any], error_step: Any) -> NDArray[Any]:
    """Minimise the tensor nuclear norm of X and a penalty on E, subject to X + E = A."""
    x, e, dual, penalty = np.zeros_like(a), np.zeros_like(a), np.zeros_like(a), PENALTY
    for _ in range(MAX_STEPS):
        last, x = x, _shrink_singular_values(a - e + dual / penalty, 1 / penalty)
        e = error_step(a - x + dual / penalty, penalty)
        gap = a - x - e
        if max(np.linalg.norm(gap), np.linalg.norm(x - last)) < TOLERANCE * np.linalg.norm(a):
            break
        dual += penalty * gap
        penalty *= GROWTH
    return x


def nuclear_norm(a: NDArray[Any], missing: NDArray[Any]) -> NDArray[Any]:
    """Completion by the tensor nuclear norm (Zhang and Aeron): E is free where samples are missing."""
    return np.where(missing, _admm(np.where(missing, 0, a), lambda rest, _: rest * missing), a)


def robust_pca(a: NDArray[Any]) -> NDArray[Any]:
    """Tensor robust PCA (Lu and others): E is sparse, with their weight of 1 / sqrt(max(m, n)·l)."""
    weight = 1 / np.sqrt(max(a.shape[:2]) * a.shape[2])
    return _admm(a, lambda rest, penalty: rest - np.clip(rest, -weight / penalty, weight / penalty))


def linear(a: NDArray[Any], missing: NDArray[Any]) -> NDArray[Any]:
    """Linear over a triangulation of each slice's known samples; outside it, the nearest."""
    out = a.copy()
    same = (missing == missing[..., :1]).all()
    for part in [slice(None)] if same else [slice(k, k + 1) for k in range(a.shape[2])]:
        holes = missing[..., part][..., 0]
        known, wanted, values = np.argwhere(~holes), np.argwhere(holes), a[..., part][~holes]
        found = LinearNDInterpolator(known, values)(wanted)
        outside = np.isnan(found[:, 0])
        found[outside] = NearestNDInterpolator(known, values)(wanted[outside])
        out[..., part][holes] = found
    return out


def biharmonic(a: NDArray[Any], missing: NDArray[Any]) -> NDArray[Any]:
    """For whole pixels only."""
    return restoration.inpaint_biharmonic(a, missing[..., 0].copy(), channel_axis=-1)


def wavelet(a: NDArray[Any], sigma: float) -> NDArray[Any]:
    """BayesShrink, in YCbCr for a colour picture."""
    return restoration.denoise_wavelet(a, sigma=sigma, convert2ycbcr=a.shape[2] == 3, channel_axis=-1)


def nonlocal_means(a: NDArray[Any], sigma: float) -> NDArray[Any]:
    return restoration.denoise_nl_means(
        a, patch_size=5, patch_distance=6, h=0.6 * sigma, sigma=sigma, channel_axis=-1
    )
