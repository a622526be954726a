"""The B_kj in scratch. A tile's file has a piece for each group of matrices and each chunk that it meets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, within
from stpdask.kernels.stp.chunked import Chunked, Home
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.workspace import Workspace

_ONE = slice(0, 1)


@dataclass(frozen=True)
class Coefficients:
    """Writes and reads the B_kj as real *layers*: one for a real matrix, and two for a complex one."""

    plan: DecomposePlan
    workspace: Workspace
    name: str

    def dtype(self, matrix: int) -> np.dtype[Any]:
        complex_plane = self.plan.spectrum.parts[matrix // self.plan.terms] == 2
        narrowest = np.complex64 if complex_plane else np.float32
        return np.result_type(self.plan.dtype, narrowest)

    def write(self, tile: int, layers: NDArray[Any]) -> None:
        """Store one tile's part of every matrix."""
        window = self._tiles[tile]
        factoring = self.plan.factoring
        places = [within(chunk, window)[:2] for chunk in self._chunks_in(window)]
        groups = (layers[self._layers(factoring.members(group))] for group in range(factoring.groups))
        pieces = [group[:, rows, columns] for group in groups for rows, columns in places]
        self.workspace.put_pieces(f"{self.name}.{tile}", pieces)

    def discard(self) -> None:
        """Free their scratch space."""
        for tile in range(len(self._tiles)):
            self.workspace.remove(f"{self.name}.{tile}")

    def chunked(self, matrix: int, home: Home) -> Chunked:
        factoring = self.plan.factoring
        return Chunked(
            factoring.sides, self.dtype(matrix), factoring.chunks, partial(self.read, matrix), home
        )

    def read(self, matrix: int, rows: slice, columns: slice) -> NDArray[Any]:
        window = Window(rows, columns, _ONE)
        group = matrix // self.plan.factoring.group
        out = np.empty(window.shape[:2], self.dtype(matrix))
        for place, layers in self._pieces(group, window):
            _join(layers[self._layers_in_group(matrix)], out[place])
        return out

    def whole(self, matrices: list[int]) -> Iterator[NDArray[Any]]:
        """Yield each of these matrices, which belong to one group. The group's pieces are read once."""
        factoring = self.plan.factoring
        window = Window.whole((*factoring.sides, 1))
        group = matrices[0] // factoring.group
        if len(matrices) == 1:
            yield self.read(matrices[0], window.rows, window.columns)
            return
        span = self._layers(factoring.members(group))
        held = np.empty((span.stop - span.start, *factoring.sides), self.plan.dtype)
        for (rows, columns), layers in self._pieces(group, window):
            held[:, rows, columns] = layers
        for matrix in matrices:
            out = np.empty(factoring.sides, self.dtype(matrix))
            _join(held[self._layers_in_group(matrix)], out)
            yield out

    def _pieces(self, group: int, window: Window) -> Iterator[tuple[tuple[slice, slice], NDArray[Any]]]:
        """Yield the group's layers within a window of B, a piece at a time, each with its place there."""
        span = self._layers(self.plan.factoring.members(group))
        for overlap in Grid(window, self._tiles.tile):
            tile = self._tiles.index_of(overlap)
            chunks = self._chunks_in(self._tiles[tile])
            for part in self._chunks_in(overlap):
                number = chunks.index_of(part)
                chunk = chunks[number]
                shape = (span.stop - span.start, *chunk.shape[:2])
                piece = self.workspace.get_piece(
                    f"{self.name}.{tile}", group * len(chunks) + number, shape, self.plan.dtype
                )
                rows, columns, _ = within(part, chunk)
                yield within(part, window)[:2], piece[:, rows, columns]

    @cached_property
    def _tiles(self) -> Grid:
        """The tiles, counted in blocks."""
        plan = self.plan
        tile = (plan.tile[0] // plan.block[0], plan.tile[1] // plan.block[1], 1)
        return Grid.over((*plan.factoring.sides, 1), tile)

    def _chunks_in(self, window: Window) -> Grid:
        return Grid(window, (*self.plan.factoring.chunks, 1))

    def _first_layer(self, matrix: int) -> int:
        """Count the layers before a matrix, which may be one past the last."""
        spectrum = self.plan.spectrum
        plane, term = divmod(matrix, self.plan.terms)
        layers = spectrum.offsets[plane] * self.plan.terms
        if term:
            layers += term * spectrum.parts[plane]
        return int(layers)

    def _layers(self, matrices: range) -> slice:
        return slice(self._first_layer(matrices.start), self._first_layer(matrices.stop))

    def _layers_in_group(self, matrix: int) -> slice:
        first = self._first_layer(matrix - matrix % self.plan.factoring.group)
        return slice(self._first_layer(matrix) - first, self._first_layer(matrix + 1) - first)


def _join(layers: NDArray[Any], out: NDArray[Any]) -> None:
    out.real = layers[0]
    if len(layers) == 2:
        out.imag = layers[1]
