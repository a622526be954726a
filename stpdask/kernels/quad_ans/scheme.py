"""What all the coded tiles of one store share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.quad_ans.bases import Matrix, block_basis, dct
from stpdask.kernels.quad_ans.bits import Numbers, Reader
from stpdask.kernels.quad_ans.contexts import alphabets
from stpdask.kernels.zstandard import inflate

EXACT, SINGLE, DOUBLE = range(3)
"""A tile's mode: stored without loss, or coded for synthesis in one of two precisions."""
STEPS_PER_OCTAVE = 1024
"""A step is stored as a whole number. There are this many to an octave."""
MEAN_PLACES = 64
"""Slice means are stored in this fraction of a step."""


@dataclass(frozen=True)
class Scheme:
    block: int
    group: int
    """Slices that are transformed together."""
    transform: str
    """Along mode 3: 'pca' of each group of each tile, or 'dct'."""
    weights: tuple[int, ...]
    """Of the four kinds of neighbour in a quad's context."""
    tables: bytes
    learnt: Numbers | None = None
    """The block's two bases, (2, block - 1, block - 1), where they are not the DCT."""

    @classmethod
    def read(cls, described: dict[str, Any], reader: Reader) -> "Scheme":
        block = described["block"]
        length = int(reader.numbers(1)[0])
        tables = inflate(reader.take(length), sum(alphabets(block)))
        learnt = None
        if described["basis"] == "learnt":
            learnt = reader.signed(2 * (block - 1) ** 2).reshape(2, block - 1, block - 1)
        return cls(
            block, described["group"], described["transform"], tuple(described["weights"]), tables, learnt
        )

    def groups(self, slices: int) -> list[slice]:
        return [slice(start, min(start + self.group, slices)) for start in range(0, slices, self.group)]

    def levels(self, rows: int, columns: int) -> list["Level"]:
        """Return the levels: a tile's pixels, then its leading B, and so on down to a single number."""
        down = across = None
        if self.learnt is not None:
            down, across = self.learnt
        levels = [Level(block_basis(self.block, down), block_basis(self.block, across), rows, columns)]
        while (side := max(levels[-1].blocks)) > 1:
            basis = dct(_upper_block(side))
            levels.append(Level(basis, basis, *levels[-1].blocks))
        return levels

    def earlier(self, kept: NDArray[Any]) -> Numbers:
        """Return the context of each kept component: the one before it, or the last group's first."""
        firsts = np.flatnonzero(np.diff(kept // self.group, prepend=-1))
        earlier = np.arange(len(kept)) - 1
        earlier[firsts[1:]] = firsts[:-1]
        return earlier


@dataclass(frozen=True)
class Level:
    """Planes cut into blocks. Term (u, v) has C = down[u] ⊗ across[v]."""

    down: Matrix
    across: Matrix
    rows: int
    columns: int

    @property
    def block(self) -> int:
        return len(self.down)

    @property
    def blocks(self) -> tuple[int, int]:
        return ceil_div(self.rows, self.block), ceil_div(self.columns, self.block)


def _upper_block(side: int) -> int:
    """Return the block for a leading B whose longer side is this."""
    if side <= 2:
        return 2
    if side <= 4:
        return 4
    return 8


def step_of(number: int) -> float:
    """Return the quantisation step that a stored number stands for.

    It is never a power of two, with which many pixels would land exactly half-way between two levels.
    """
    return float(2.0 ** ((number + 0.5) / STEPS_PER_OCTAVE))
