"""Inputs with the statistics of real ones."""

import numpy as np
import skimage.data


def noise(shape, seed=0, complex_=False):
    random = np.random.default_rng(seed)
    return random.standard_normal(shape) + (1j * random.standard_normal(shape) if complex_ else 0)


def photograph(rows=512, columns=512):
    """scikit-image's public-domain astronaut, mirrored out to any size."""
    picture = skimage.data.astronaut()
    return np.pad(picture, ((0, max(0, rows - 512)), (0, max(0, columns - 512)), (0, 0)), "symmetric")[
        :rows, :columns
    ].copy()


def relative_error(source, copy):
    assert np.shape(source) == np.shape(copy)
    source = np.asarray(source).astype(np.result_type(source.dtype, float))
    return np.linalg.norm(source - np.asarray(copy)) / np.linalg.norm(source)


def unrounded(result):
    """The model in float64, from its factors."""
    from stpdask import algebra

    total, transform = 0, result.transform
    for term in range(result.terms):
        u, s, v = (
            np.atleast_3d(x.compute()).astype(np.result_type(x.dtype, float)) for x in result.factors(term)
        )
        total = total + algebra.stp(
            algebra.stp(u, s, transform), algebra.conj_transpose(v, transform), transform
        )
    rows, columns = (result.shape[result.axes.index(axis)] for axis in "YX")
    return total[:rows, :columns]
