"""What a store must be like before its numbers reach a kernel. A checksum shows only that nothing changed."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster import Layout, Metadata
from stpdask.base.raster.grid import ceil_div
from stpdask.base.raster.limits import MAX_AXES, MAX_BYTES, MAX_SIDE
from stpdask.kernels.samples.holes import MASKED
from stpdask.kernels.samples.pixels import limits
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.store.array_format import ArraySpec

GENERATION = r"g(\d+)-[0-9a-f]{12}"
MAX_DEPTH = 40
"""Of the manifest's nesting. What is shown or pickled must not exhaust the stack."""
TRANSFORM_FEATURES = {
    "identity": "transforms/2",
    "matrix": "transforms/2",
    "dftn": "transforms/3",
    "dctn": "transforms/3",
}
"""The feature that a `decompose` store has for each transform that the first release did not know."""
_DTYPES = r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)"
_FACTORS = ("ranks", "sigma", "u", "v", "c", "mixing")
_FIGURES = {
    "decompose": ("model_error", "cr"),
    "compress": ("model_error", "cr", "relative_error", "psnr"),
}


def malformed(name: str, what: str) -> InputError:
    return InputError(f"{name} is malformed: {what}; restore it from a copy, or make the store again")


def _require(holds: object, field: str) -> None:
    if not holds:
        raise ValueError(f"'{field}' is missing, or has a value that it cannot have")


def _wholes(values: Any, most: int) -> bool:
    return isinstance(values, list) and all(type(value) is int and 1 <= value <= most for value in values)


def _matches(pattern: str, value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def is_shallow(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        nested = (item for item in level if isinstance(item, dict | list))
        level = [inner for item in nested for inner in (item.values() if isinstance(item, dict) else item)]
    return not level


def check_envelope(body: dict[str, Any]) -> None:
    """The fields that both kinds have. Raises ValueError."""
    _require(type(body["format_version"]) is int and body["format_version"] >= 1, "format_version")
    _require(_matches("|".join(_FIGURES), body.get("kind")), "kind")
    _require(isinstance(body.get("features"), list) and body["features"], "features")
    _require(_matches(GENERATION, body.get("generation")), "generation")
    for field in ("source", "model", "figures", "provenance", "arrays"):
        _require(isinstance(body.get(field), dict), field)
    shape, axes, dtype = map(body["source"].get, ("shape", "axes", "dtype"))
    _require(_matches(_DTYPES, dtype), "source.dtype")
    _require(_wholes(shape, MAX_SIDE) and len(shape) <= MAX_AXES, "source.shape")
    _require(math.prod(shape) * np.dtype(dtype).itemsize <= MAX_BYTES, "source.shape")
    _require(_matches(f"[A-Z]{{{len(shape)}}}", axes) and len({*axes, "Y", "X"}) == len(shape), "source.axes")
    _require(len(set(axes)) == len(axes), "source.axes")
    _require(isinstance(body["source"].get("metadata"), dict), "source.metadata")
    for name in _FIGURES[body["kind"]]:
        value = body["figures"].get(name, "")
        _require(value is None or (type(value) in (int, float) and abs(value) < math.inf), f"figures.{name}")
    for name, seals in body["arrays"].items():
        sealed = isinstance(seals, dict) and _matches("[0-9a-f]{8}", seals.get("metadata"))
        sealed = sealed and _matches("[-0-9a-f]*", seals.get("files")) and len(seals["files"]) % 8 == 0
        # Only holes may be absent; anything else would read as zeros.
        _require(
            _matches(r"\w+", name) and sealed and (name == "holes" or "-" not in seals["files"]), "arrays"
        )


def check_metadata(layout: Layout, metadata: Metadata) -> None:
    """What decides the pixels must suit their dtype. Raises ValueError."""
    dtype, bits = layout.dtype, metadata.values.bits
    _require(bits is None or (type(bits) is int and 1 <= bits <= 8 * dtype.itemsize), "source.metadata.bits")
    _require(all(map(layout.fits, metadata.axes.coordinates.values())), "source.metadata.coordinates")
    offsets = metadata.place.affine.offsets if metadata.place.affine else {}
    _require(
        all(len(each) == layout.sides.get(axis) for axis, each in offsets.items()), "source.metadata.affine"
    )
    low, high = limits(dtype)
    for value in (metadata.holes.nodata, *metadata.holes.other_nodata):
        if value is not None and not (
            dtype.kind in "fc" and type(value) is float and not math.isfinite(value)
        ):
            held = type(value) in (int, float) and low <= value <= high
            _require(held and (dtype.kind in "fc" or value == int(value)), "source.metadata.nodata")


def check_factored(layout: Layout, model: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The `model` of a `decompose` store. Raises ValueError."""
    block, transform = model.get("block"), model.get("transform")
    _require(_wholes(block, MAX_SIDE) and len(block or ()) == 2, "model.block")
    _require(all(a <= b for a, b in zip(block or (), layout.tensor_shape, strict=False)), "model.block")
    _require(_matches("dftn?|dctn?|pca|identity|matrix", transform), "model.transform")
    _require("complex" not in model or (model["complex"] is True and transform == "matrix"), "model.complex")
    _require(_matches("float(32|64)", model.get("precision")), "model.precision")
    for name in _FACTORS:
        _require(
            name in arrays or (name == "mixing" and transform not in ("pca", "matrix")), f"arrays.{name}"
        )


class ArrayRules:
    """What the manifest implies of the arrays. Each is held to it when it is first read.

    `factored` is the `model` of a `decompose` store. The checks raise ValueError.
    """

    def __init__(self, layout: Layout, factored: dict[str, Any] | None) -> None:
        self._layout, self._factored = layout, factored or {}
        self._complex = layout.dtype.kind == "c" or "complex" in self._factored
        self._shapes: dict[str, tuple[int, ...]] = {"holes": layout.tensor_shape}

    def check_shape(self, name: str, spec: ArraySpec, read: Callable[[str], NDArray[Any]]) -> None:
        if self._factored and name in _FACTORS and name not in self._shapes:
            self._shapes |= self._factor_shapes(name, spec, read)
        kind = "u" if name in ("holes", "ranks") else "f"
        kind = "c" if name == "mixing" and self._complex else kind
        if name in self._shapes and (
            (spec.shape, np.dtype(spec.dtype).kind) != (self._shapes[name], kind)
            or (name == "holes" and spec.dtype != "uint8")
        ):
            raise ValueError(f"the manifest calls for another array than {spec.dtype} of shape {spec.shape}")

    def check_values(self, name: str, values: NDArray[Any]) -> None:
        if name == "holes" and values.max(initial=0) >= 2 * MASKED:
            raise ValueError("it has a code that means nothing")
        if name == "ranks" and self._factored and not 0 < values.max(initial=0) <= min(self._sides()):
            raise ValueError("it has no rank, or one above the sides of B")

    def _sides(self) -> tuple[int, ...]:
        return tuple(map(ceil_div, self._layout.tensor_shape, self._factored["block"]))

    def _factor_shapes(
        self, name: str, spec: ArraySpec, read: Callable[[str], NDArray[Any]]
    ) -> dict[str, tuple[int, ...]]:
        block, slices = self._factored["block"], self._layout.tensor_shape[2]
        spectrum = Spectrum.of(self._factored["transform"], self._layout.slice_shape, self._complex)
        if name == "ranks":
            return {name: (spectrum.planes, min(max(spec.shape[1:], default=1), math.prod(block)))}
        ranks = read("ranks").astype(np.int64)
        width = int(spectrum.parts @ ranks.sum(axis=1))
        return {
            "sigma": (int(ranks.sum()),),
            "c": (int(spectrum.parts @ (ranks > 0).sum(axis=1)), *block),
            "mixing": (slices, slices),
            **{side: (rows, width) for side, rows in zip("uv", self._sides(), strict=True)},
        }
