"""Seeded inputs with the statistics of photographs, and the figures measured the slow, obvious way."""

from pathlib import Path

import numpy as np
from scipy import ndimage

import stpdask


def landscape(rows, columns, slices=3, seed=0):
    """Correlated slices with a 1/f spectrum and a few edges, from 0 to 1."""
    random = np.random.default_rng(seed)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns)) + 0.004
    noise = np.fft.rfft2(random.normal(size=(3, rows, columns)))
    fields = np.fft.irfft2(noise / frequency**1.5, (rows, columns))
    fields[0] += fields[1].std() * (fields[1] > fields[1].mean())
    mix = np.cos(np.outer(np.arange(3), np.linspace(0, 3, slices))) * [[1], [0.3], [0.1]]
    picture = np.tensordot(fields, mix, (0, 0))
    return (picture - picture.min()) / (np.ptp(picture) or 1)


def photograph(rows, columns, slices=3, seed=0):
    return np.rint(255 * landscape(rows, columns, slices, seed)).astype("uint8")


def valid_in(array, nodata=None):
    return np.isfinite(array) & (True if nodata is None else array != nodata)


def errors(original, copy, nodata=None, data_range=None):
    """PSNR and relative error over the valid samples."""
    valid = valid_in(original, nodata)
    wide = np.clongdouble if original.dtype.kind == "c" else np.longdouble
    a, b = original[valid].astype(wide), copy[valid].astype(wide)
    if np.array_equal(a, b):
        return np.inf, 0.0
    parts = a.view(np.longdouble)
    peak = data_range or (1 if original.dtype == bool else 255 if original.itemsize == 1 else np.ptp(parts))
    scale = np.abs(parts).max()
    error = (np.abs((a - b) / scale) ** 2).sum()
    psnr = 10 * np.log10((peak / scale) ** 2 * a.size / error) if peak else -np.inf
    return float(psnr), float(np.sqrt(error / (np.abs(a / scale) ** 2).sum()))


def round_trip(source, folder, **settings):
    result = stpdask.compress(source, folder / "a.stp.zarr", overwrite=True, **settings)
    copy = np.asarray(stpdask.open(folder / "a.stp.zarr").reconstruct().compute())
    assert not isinstance(source, np.ndarray) or (copy.shape, copy.dtype) == (source.shape, source.dtype)
    return result, copy


def disk_bytes(store):
    return sum(path.stat().st_size for path in Path(store).rglob("*") if path.is_file())


def field(*shape, seed=0, width=5):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, [1] * (len(shape) - 2) + [width] * 2)
    return smooth / smooth.std()


def photons(mean):
    return np.random.default_rng(2).poisson(mean).astype("uint16")
