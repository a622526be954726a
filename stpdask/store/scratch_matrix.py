"""A matrix in scratch, of which any part can be read without the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, ceil_div, within
from stpdask.store.workspace import Workspace


@dataclass(frozen=True, eq=False)
class ScratchMatrix:
    """Each file holds a run of rows, as a piece for each chunk."""

    workspace: Workspace
    name: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    chunks: tuple[int, int]
    file_rows: int
    """A multiple of a chunk's."""

    @property
    def keys(self) -> list[str]:
        return [self._key(file) for file in range(self.files)]

    @property
    def files(self) -> int:
        return ceil_div(self.shape[0], self.file_rows)

    def write(self, file: int, part: Callable[[slice, slice], NDArray[Any]]) -> None:
        """Write one file. `part` gives any rows and columns of the matrix."""
        pieces = [part(rows, columns) for rows, columns, _ in self._chunks_of(file)]
        self.workspace.put_pieces(self._key(file), [each.astype(self.dtype, copy=False) for each in pieces])

    def read(self, rows: slice, columns: slice) -> NDArray[Any]:
        window = Window(rows, columns, slice(0, 1))
        parts = Grid(window, (*self.chunks, 1))
        if len(parts) == 1:
            return self._within_chunk(window)
        out = np.empty(window.shape[:2], self.dtype)
        for part in parts:
            out[within(part, window)[:2]] = self._within_chunk(part)
        return out

    def _within_chunk(self, part: Window) -> NDArray[Any]:
        file = part.rows.start // self.file_rows
        chunks = self._chunks_of(file)
        number = chunks.index_of(part)
        piece = self.workspace.get_piece(self._key(file), number, chunks[number].shape[:2], self.dtype)
        return piece[within(part, chunks[number])[:2]]

    def _key(self, file: int) -> str:
        return f"{self.name}.{file}"

    def _chunks_of(self, file: int) -> Grid:
        rows = slice(file * self.file_rows, min((file + 1) * self.file_rows, self.shape[0]))
        return Grid(Window(rows, slice(0, self.shape[1]), slice(0, 1)), (*self.chunks, 1))
