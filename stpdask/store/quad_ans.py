"""`compress` stores of the first release, whose coder is `quad-ans`. See docs/formats/quad-ans.md."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import ceil_div
from stpdask.store.stream import StreamModel, is_whole, require

CODER = "quad-ans"


class QuadAnsModel(StreamModel):
    layers = 4

    def _check_fields(self, model: dict[str, Any]) -> None:
        super()._check_fields(model)
        weights, parts = model.get("weights"), 2 if self.layout.dtype.kind == "c" else 1
        require(model["block"] <= 32, "block")
        require(model.get("basis") in ("dct", "learnt"), "basis")
        require(model.get("transform") in ("dct", "pca"), "transform")
        require(is_whole(model.get("group"), 1, parts * model["tile"][2]), "group")
        require(
            isinstance(weights, list) and len(weights) == 4 and all(is_whole(w, 0, 255) for w in weights),
            "weights",
        )

    def _read_prologue(self, prologue: bytes) -> NDArray[np.int64]:
        from stpdask.kernels.quad_ans.bits import Reader
        from stpdask.kernels.quad_ans.scheme import Scheme

        reader = Reader(prologue)
        self._scheme = Scheme.read(dict(self.fields), reader)
        return reader.numbers(self.layers * len(self._tiles))

    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        return self._assemble(window, self.floats, step, shrink)

    def rounded(self, window: Window) -> NDArray[Any]:
        """Rounding a few rows at a time is quicker, and the values of exact tiles never become floats."""
        return self._assemble(window, self.layout.dtype, None, 1)

    def _assemble(
        self, window: Window, dtype: np.dtype[Any], step: tuple[int, int] | None, shrink: int
    ) -> NDArray[Any]:
        from stpdask.kernels.quad_ans.synthesis import layers_for
        from stpdask.kernels.quad_ans.tiles import decode_tile

        cell, bits = (*(step or (1, 1)), 1), self.metadata.values.bits
        out = np.empty(list(map(ceil_div, window.shape, cell)), dtype)
        with self._decoding(), np.errstate(all="ignore"):
            for layers, shape, part, place in self._pieces(
                window, layers_for(self.block[0], cell[:2], shrink)
            ):
                top, left, front = (span.start // size for span, size in zip(place, cell, strict=True))
                decode_tile(
                    layers, self._scheme, shape, self.layout.dtype, part, out, (top, left, front), step, bits
                )
        return out
