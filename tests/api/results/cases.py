"""Small results of every kind, and the slow, obvious transform that they are held against."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

import stpdask
from tests.pictures import noise

HOLE = -77


def unitary(side, complex_):
    return np.linalg.qr(noise((side, side), 5, complex_)).Q


def with_holes(array, value):
    array = array.copy()
    array[3:6, 4:9, 1] = value
    return array


# name: (source, settings); the block is 2 x 3 and the rank 4 unless they say otherwise
CASES = {
    "dft": (noise((12, 18, 4)), {}),
    "uint8": ((noise((12, 18, 3)) * 90 + 128).clip(0, 255).astype("u1"), {}),
    "dct, two terms": (noise((12, 18, 3)), {"transform": "dct", "terms": 2}),
    "pca, zeros": (noise((12, 18, 4)), {"transform": "pca", "rank": [4, 0, 2, 0]}),
    "dft, zeros, terms": (noise((12, 18, 5)), {"rank": [4, 0, 2, 2, 0], "terms": 3}),
    "identity": (noise((12, 18, 2)), {"transform": "identity", "rank": [1, 4]}),
    "real matrix": (noise((12, 18, 3)), {"transform": unitary(3, False)}),
    "complex matrix": (noise((12, 18, 3), 0, True), {"transform": unitary(3, True)}),
    "real part": (noise((12, 18, 3)), {"transform": unitary(3, True)}),
    "dftn": (noise((3, 12, 18, 4)), {"transform": "dftn", "axes": "TYXC"}),
    "dctn": (noise((2, 3, 12, 18)), {"transform": "dctn", "axes": "TZYX"}),
    "complex": (noise((12, 18, 3), 0, True), {"terms": 2}),
    "complex pca": (noise((12, 18, 3), 0, True), {"transform": "pca", "rank": [4, 2, 0]}),
    "many slices": (noise((130, 12, 18)), {"axes": "TYX"}),
    "target": (noise((12, 18, 3)), {"rank": None, "max_error": 0.3}),
    "padded": (noise((13, 20, 3)), {}),
    "nan": (with_holes(noise((12, 18, 3)), np.nan), {}),
    "nodata": (with_holes((noise((12, 18, 3)) * 9).astype("i2"), HOLE), {"nodata": HOLE}),
    "masked": (np.ma.masked_equal(with_holes(noise((12, 18, 3)), HOLE), HOLE), {}),
    "matrix": (noise((13, 20)), {"terms": 2}),
    "matrix with a phase": (noise((12, 18), 0, True), {"transform": np.array([[0.6 + 0.8j]])}),
    "t-svd": (noise((12, 18, 3)), {"block": 1}),
}
ESTIMATED = {"real part", "padded", "nan", "nodata", "masked", "matrix"}


@dataclass
class Case:
    name: str
    source: Any
    result: stpdask.Decomposition

    @classmethod
    def of(cls, name, store=None):
        source, settings = CASES[name]
        return cls(name, source, stpdask.decompose(source, store, **{"block": (2, 3), "rank": 4} | settings))

    @property
    def close(self):
        """The tolerance of a comparison, for data of about the source's size."""
        return {"atol": 1e-2 if self.source.dtype.kind in "iu" else 1e-9, "rtol": 1e-5}

    @property
    def holes(self):
        return np.ma.getmaskarray(self.source) | ~np.isfinite(np.asarray(self.source)) | (self.data == HOLE)

    @property
    def data(self):
        return np.asarray(self.source)

    def tensor(self, array):
        """An array with the source's axes, as rows x columns x slices."""
        moved = np.moveaxis(np.asarray(array), [self.result.axes.index(axis) for axis in "YX"], (0, 1))
        return moved.reshape(*moved.shape[:2], -1)

    def like_source(self, rows, columns, complex_=False):
        sides = dict(zip(self.result.axes, self.result.shape, strict=True), Y=rows, X=columns)
        return noise(tuple(sides.values()), 9, complex_)

    def along_tubes(self, tensor, inverse=False):
        transform = self.result.transform
        if not isinstance(transform, str):
            return tensor @ (transform.conj() if inverse else transform.T)
        if transform == "identity":
            return tensor
        lengths = getattr(transform, "lengths", tensor.shape[2:])
        unfolded, axes = tensor.reshape(*tensor.shape[:2], *lengths), range(2, 2 + len(lengths))
        if transform.startswith("dft"):
            return (np.fft.ifftn if inverse else np.fft.fftn)(unfolded, axes=axes).reshape(tensor.shape)
        function = scipy.fft.idctn if inverse else scipy.fft.dctn
        return function(unfolded, axes=axes, norm="ortho").reshape(tensor.shape)
