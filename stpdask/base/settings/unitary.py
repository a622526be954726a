"""The `transform` of `decompose`: a name, or the user's own unitary matrix."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

NAMES = ("dft", "dct", "pca", "identity", "dftn", "dctn")
MAX_SIDE = 8192
"""The matrix is held several times over by every task."""
TOLERANCE = 1e-5
"""Of an entry of M Mᴴ. A matrix that was stored in single precision passes."""


@dataclass(frozen=True)
class Unitary:
    """Row k gives plane k of a tube."""

    digest: str
    """Of the entries."""
    matrix: Any = field(repr=False, compare=False)
    path: str | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return self.path or "matrix"


def parse_transform(value: Any) -> str | Unitary:
    if isinstance(value, Unitary):
        return value
    if isinstance(value, str) and value.lower() in NAMES:
        return value.lower()
    if isinstance(value, str | os.PathLike) and not os.fspath(value).lower().endswith(".npy"):
        raise ValueError(f"must be {', '.join(NAMES)}, or a unitary matrix or its .npy file")
    import numpy as np

    path = None
    if isinstance(value, str | os.PathLike):
        path = str(Path(value).expanduser().absolute())
    try:
        matrix = np.asarray(value) if path is None else np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    except Exception:
        raise ValueError(
            "is not an array of numbers" if path is None else "is not a whole .npy file"
        ) from None
    if (
        matrix.dtype.kind not in "biufc"
        or matrix.ndim != 2
        or not 0 < len(matrix) == matrix.shape[1] <= MAX_SIDE
    ):
        raise ValueError(
            f"must be a square matrix of numbers with at most {MAX_SIDE} rows, "
            f"not {matrix.dtype} of shape {matrix.shape}"
        )
    if matrix.imag.any():
        matrix = np.array(matrix, complex, order="C")
    else:
        matrix = np.array(matrix.real, float, order="C")
    with np.errstate(all="ignore"):
        excess = matrix @ matrix.conj().T - np.eye(len(matrix))
    if not (worst := np.abs(excess).max()) <= TOLERANCE:
        raise ValueError(
            f"must be unitary, but M Mᴴ is {worst:.2g} away from the identity; orthonormalise its rows"
        )
    digest = hashlib.sha256(matrix.data).hexdigest()
    # A Newton step towards the nearest unitary matrix, since errors are had from energies that must add.
    return Unitary(digest, matrix - excess @ matrix / 2, path)
