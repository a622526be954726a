"""NumPy's .npy, in C order."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.boxes import array_box, box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.writers.writer import Mask, Writer


class NpyWriter(Writer):
    """Writes each run of samples to its place. A memory map would turn a full disk into a crash."""

    name = "NPY"
    suffixes = (".npy",)
    wide = True
    copies = 1.0

    def units(self) -> list[tuple[int, int]]:
        return [(16, 16)]

    def depth(self, wanted: int) -> int:
        return box_depth(self.layout, wanted)

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        layout = self.layout
        header = {"descr": layout.dtype.str, "fortran_order": False, "shape": tuple(map(int, layout.shape))}
        with Path(location).open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            self._header_bytes = file.tell()
        self._location = location

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> NDArray[Any] | None:
        shape = tuple(part.stop - part.start for part in array_box(self.layout, window))
        array = np.ascontiguousarray(replace(self.layout, shape=shape).from_tensor(pixels))
        if self.appends:
            return array
        with Path(self._location).open("rb+") as file:
            self.append(file, level, window, array)
        return None

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        shape = self.layout.shape
        box = array_box(self.layout, window)
        # The last axis that the tile cuts ends a run of consecutive samples.
        cut = max((axis for axis, side in enumerate(shape) if encoded.shape[axis] < side), default=0)
        # There is a run for each index of the axes before that one. Find their flat indices, axis by axis.
        starts = np.zeros(1, np.int64)
        for axis, (part, side) in enumerate(zip(box, shape, strict=True)):
            stop = part.stop if axis < cut else part.start + 1
            entries = np.arange(part.start, stop)
            starts = np.add.outer(starts * side, entries).ravel()
        runs = encoded.reshape(len(starts), -1).view(np.uint8)
        for start, run in zip(self._header_bytes + starts * encoded.itemsize, runs, strict=True):
            file.seek(start)
            file.write(run)
