"""The `compress` kind of store, with the coder `lapped-ans`. See docs/formats/compress.md."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.kernels.samples.kept import Kept
from stpdask.store.fields import StreamFields
from stpdask.store.stream import StreamModel, require, stream_spec

if TYPE_CHECKING:
    from stpdask.kernels.coding import CodedTile

CODER = "lapped-ans"
KEPT = "kept/1"
"""The feature of a store whose tiles may hold some samples exactly, beside their lossy sections."""
MAX_KEPT_VALUES = 3
LAYERS = 6


def make_prologue(lengths: NDArray[np.int64]) -> bytes:
    """The (tiles, layers) lengths in the order of the stream, each in bytes of seven bits."""
    digits = lengths.T.reshape(-1, 1) >> np.arange(0, 35, 7)
    return (digits & 127 | (digits > 127) << 7).astype(np.uint8)[(digits > 0) | (np.arange(5) == 0)].tobytes()


def describe_model(
    tile: Shape, block: int, holes: bool, bounded: bool, prologue: int, size: int
) -> StreamFields:
    chunk = stream_spec(size).chunks[0]
    fields = StreamFields(coder=CODER, tile=tile, block=block, prologue=prologue, size=size, chunk=chunk)
    if holes:
        fields["holes"] = True
    if bounded:
        fields["bounded"] = True
    return fields


class CompressedModel(StreamModel):
    layers = LAYERS
    sketchy = False
    """Whether a downsampled read may leave out fine detail even where every sample was promised a bound."""

    def _check_fields(self, model: dict[str, Any]) -> None:
        super()._check_fields(model)
        for name in ("holes", "bounded"):
            require(model.get(name, True) is True, name)
        if KEPT in self.manifest.features:
            try:
                self.kept = TypeAdapter(Kept).validate_python(model.get("kept"))
            except ValueError:
                require(False, "kept")
            require(self.layout.dtype.kind in "uif" and len(self.kept.values) <= MAX_KEPT_VALUES, "kept")

    @property
    def has_codes(self) -> bool:
        exact = not self.manifest.figures["relative_error"]
        return super().has_codes or bool(self.kept.outside or (exact and self.metadata.values.valid_range))

    def _read_prologue(self, prologue: bytes) -> NDArray[np.int64]:
        digits = np.frombuffer(prologue, np.uint8).astype(np.int64)
        starts = np.flatnonzero(np.r_[True, digits[:-1] < 128])
        places = np.arange(len(digits)) - np.repeat(starts, np.diff(starts, append=len(digits)))
        if digits[-1] > 127 or places.max() > 4:
            raise ValueError("a length in the index is cut off or too long")
        return np.asarray(np.add.reduceat((digits & 127) << 7 * places, starts))

    def _coded(self, window: Window, layers: int) -> Iterator[tuple["CodedTile", Window, Window]]:
        from stpdask.kernels.coding import CodedTile

        for data, shape, part, place in self._pieces(window, layers):
            yield CodedTile(data, shape, self.layout.dtype, self.metadata), part, place

    def _empty(self, shape: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
        """In the source's own order of memory, which is the coder's too unless slices come last."""
        if self.layout.axes.startswith("YX") and shape[2] > 1:
            return np.empty(shape, dtype)
        return np.empty((shape[2], *shape[:2]), dtype).transpose(1, 2, 0)

    def read(self, window: Window) -> NDArray[Any]:
        out = self._empty(window.shape, self.layout.dtype)
        with self._decoding():
            for tile, part, place in self._coded(window, LAYERS):
                tile.read(part, out[place])
        return out

    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        from stpdask.kernels.coding import layers_for

        cell, layers = (*step, 1), layers_for(shrink)
        # A bound, and kept samples, hold only for what all the layers give.
        if ("bounded" in self.fields and not self.sketchy) or KEPT in self.manifest.features:
            layers = LAYERS
        out = self._empty(list(map(ceil_div, window.shape, cell)), self.floats)
        with self._decoding():
            for tile, part, place in self._coded(window, layers):
                cells = (
                    slice(span.start // n, ceil_div(span.stop, n))
                    for span, n in zip(place, cell, strict=True)
                )
                tile.means(part, step, out[*cells])
        return out

    def holes(self, window: Window) -> NDArray[np.uint8] | None:
        if "holes" not in self.fields:
            return None
        codes = None
        with self._decoding():
            for tile, part, place in self._coded(window, 1):
                found = tile.holes(part)
                if found is None or not found.any():
                    continue
                if codes is None:
                    codes = np.zeros_like(self._empty(window.shape, np.dtype(np.uint8)))
                codes[place] = found
        return codes
