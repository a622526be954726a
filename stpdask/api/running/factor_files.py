"""Where `factors` puts U, S and V: in a Zarr group that xarray opens, or in one .mat or .npz."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from stpdask.base.files.folders import open_folder
from stpdask.base.raster import Layout, Metadata, Raster, Window
from stpdask.io.output import MARK
from stpdask.io.writers.bundles import Bundle, as_matlab
from stpdask.io.writers.npy import NpyWriter
from stpdask.io.writers.writer import Writer
from stpdask.io.writers.zarr import ZarrWriter, create_image
from stpdask.store.factored import FactoredModel

_DIMENSIONS = {
    "U": ("u_row", "u_column", "slice"),
    "S": ("s_row", "s_column", "slice"),
    "V": ("v_row", "v_column", "slice"),
    "sigma": ("transformed_slice", "component"),
    "transform": ("transformed_slice", "slice"),
}
"""xarray wants one length for each name, and U, S and V share only their slices."""


class FactorFiles(Protocol):
    """Says how the three tensors are written, and adds what goes beside them."""

    name: str
    folder: bool
    writers: Mapping[str, Writer]
    scratch_bytes: int

    def place_of(self, name: str, pending: str) -> str:
        """Return where a tensor's writer is to write it."""

    def finish(self, pending: str) -> int:
        """Complete the output once the tensors are written, and return its bytes."""


def _small_arrays(model: FactoredModel, term: int) -> dict[str, NDArray[Any]]:
    sigma = model.singular_values(term)[model.spectrum.plane_of_slice]
    # As in U, S and V, a term that no slice has is one triple of zeros.
    if not sigma.size:
        sigma = np.zeros((len(sigma), 1))
    arrays = {"sigma": sigma}
    if model.unitary.matrix is not None:
        arrays["transform"] = model.unitary.matrix
    return arrays


def _facts(model: FactoredModel, term: int) -> dict[str, Any]:
    """Return what a reader needs beside the arrays to rebuild the source."""
    source = model.metadata.values
    meaning = {"units": source.units or None, "source_scale": source.scale, "source_offset": source.offset}
    return {
        "block": model.block,
        "transform": model.fields["transform"],
        "term": term,
        "source_shape": model.layout.shape,
        "source_axes": model.layout.axes,
        **{key: value for key, value in meaning.items() if value is not None},
    }


class ZarrGroup:
    """Writes each tensor as an array of one Zarr group."""

    name = "Zarr"
    folder = True
    scratch_bytes = 0

    def __init__(self, model: FactoredModel, term: int, tensors: Mapping[str, Raster]) -> None:
        self._model, self._term = model, term
        self.writers: Mapping[str, Writer] = {
            name: ZarrWriter(raster.layout, self._metadata(name)) for name, raster in tensors.items()
        }

    def _metadata(self, name: str) -> Metadata:
        source = self._model.metadata.values
        metadata = Metadata().with_axes(names=dict(zip("YXZ", _DIMENSIONS[name], strict=False)))
        # The factors are of stored numbers, which have the units only where no scale or offset applies.
        is_unpacked = source.scale is None and source.offset is None
        if name in ("S", "sigma") and source.units and is_unpacked:
            return metadata.with_values(attributes={"units": source.units})
        return metadata

    def place_of(self, name: str, pending: str) -> str:
        return f"{pending}/{name}"

    def finish(self, pending: str) -> int:
        small = _small_arrays(self._model, self._term)
        root = open_folder(pending)
        for name, array in small.items():
            layout = Layout(array.shape, "YX", array.dtype)
            image = create_image(f"{pending}/{name}", layout, self._metadata(name), layout.tensor_shape, None)
            image.write(Window.whole(layout.tensor_shape), array[..., None])
        members = {name: json.loads(root.read(f"{name}/zarr.json")) for name in (*self.writers, *small)}
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": self._attributes(list(members)),
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
        }
        root.write("zarr.json", [json.dumps(group, indent=1).encode()])
        return sum(root.sizes().values())

    def _attributes(self, members: list[str]) -> dict[str, Any]:
        facts = _facts(self._model, self._term)
        return facts | {MARK: {"block": facts["block"], "transform": facts["transform"], "members": members}}


class OneFile:
    """Packs the tensors into one .mat or .npz.

    Tiles come in no order, so each tensor first goes to a .npy beside the output.
    """

    folder = False

    def __init__(
        self, model: FactoredModel, term: int, tensors: Mapping[str, Raster], bundle: Bundle
    ) -> None:
        self._model, self._term, self._bundle = model, term, bundle
        self.name = bundle.name
        self.writers: Mapping[str, Writer] = {name: self._writer(one.layout) for name, one in tensors.items()}
        self.scratch_bytes = sum(raster.layout.nbytes for raster in tensors.values())

    def _writer(self, layout: Layout) -> Writer:
        if not self._bundle.reversed_axes:
            return NpyWriter(layout, Metadata())
        writer = NpyWriter(replace(layout, shape=layout.shape[::-1], axes=layout.axes[::-1]), Metadata())
        writer.wide = False  # its runs go down the columns
        return writer

    def place_of(self, name: str, pending: str) -> str:
        # The pending file is alone in a folder, which is deleted when the run ends.
        return f"{pending}.{name}.npy"

    def finish(self, pending: str) -> int:
        small = _small_arrays(self._model, self._term)
        facts = _facts(self._model, self._term)
        facts["transform_name"] = facts.pop("transform")  # that name is the matrix's
        small |= {name: np.array(value) for name, value in facts.items()}
        paths = {name: Path(self.place_of(name, pending)) for name in (*self.writers, *small)}
        for name, array in small.items():
            stored = as_matlab(array) if self._bundle.reversed_axes else array
            np.save(paths[name], np.asarray(stored, order="C"))
        self._bundle.pack(paths, Path(pending))
        return Path(pending).stat().st_size
