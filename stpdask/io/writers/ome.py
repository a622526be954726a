"""Pyramids for microscopy viewers: OME-TIFF and OME-Zarr.

OME-TIFF keeps T, C and Z in the source's order. Colour samples stay samples, and other bands become C.
OME-Zarr has T, C, Z, Y and X, without those that the data lack. Samples become its C, so it cannot hold both
C and S; they are samples again in a TIFF that is made from it.

A map's pixel size is the scale of both. In OME-Zarr a map's rows count southwards, from minus the northing.
"""

import base64
import json
import uuid
from dataclasses import replace

from stpdask.base.files.folders import open_folder
from stpdask.base.meaning.fields import to_json
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import LENGTHS, TIMES
from stpdask.base.raster import Layout, Metadata
from stpdask.base.raster.grid import Shape
from stpdask.io.output import MARK
from stpdask.io.writers.losses import CHANNELS
from stpdask.io.writers.ome_metadata import (
    are_positions,
    in_ome_axes,
    misleading_axes,
    ome_attributes,
    ome_fields,
    with_objective,
)
from stpdask.io.writers.tiff import Arrangement, TiffWriter, with_colour_samples
from stpdask.io.writers.writer import UnsuitableError
from stpdask.io.writers.zarr import ZarrWriter
from stpdask.io.writers.zarr_image import zarr_image


def _keeps_samples(layout: Layout, metadata: Metadata) -> bool:
    """Return whether the axis S stays one of samples.

    Viewers take samples to be colours, so other bands become channels, unless there are channels already.
    """
    if not layout.slice_axes.endswith("S"):
        return False
    colour = metadata.colour
    if colour.model not in (None, "gray") or colour.alpha or "C" in layout.axes:
        return True
    # Three interleaved samples with no colour model are taken for RGB.
    return colour.model is None and layout.axes.endswith("YXS") and layout.shape[-1] == 3


def _has_ome_unit(axis: str, step: Step) -> bool:
    """Return whether OME-XML can give this step: a time along T, or else a length."""
    if axis == "T":
        return step.unit in TIMES
    return step.unit in LENGTHS


class OmeTiffWriter(TiffWriter):
    name = "OME-TIFF"
    suffixes = (".ome.tif", ".ome.tiff", ".ome.btf")
    plain = False

    def __init__(
        self, layout: Layout, metadata: Metadata, pyramid: bool = True, compression: str = "deflate"
    ) -> None:
        dtype = layout.dtype
        if dtype.name in ("int64", "uint64", "float16"):
            raise UnsuitableError(f"{dtype.name} pixels")
        layout, metadata = with_colour_samples(layout, metadata)
        letters = "TCZYXS" if _keeps_samples(layout, metadata) else "TCZYX"
        super().__init__(*in_ome_axes(layout, metadata, letters), pyramid=True, compression=compression)
        self._renamings = misleading_axes(layout, self.layout)

    def _arrange(self) -> Arrangement:
        axes = self.layout.slice_axes
        if self.layout.axes.endswith("S"):
            return Arrangement(f"{axes[:-1]}YXS", self.layout.shape[-1], planar=False)
        return Arrangement(f"{axes}YX", self.layout.sides.get("S", 1), planar=True)

    def holds(self) -> set[str]:
        held = super().holds() | {"channel_names", "channel_colours"}
        steps = self.metadata.place.steps
        said = {axis for axis, step in steps.items() if _has_ome_unit(axis, step)}
        if set(steps) - {"Y", "X"} <= said - {"C", "S"}:
            held.add("steps")
        if {axis for axis, step in steps.items() if step.first is not None} <= said - {"T"}:
            held.add("origin")
        if are_positions(self.metadata.axes.coordinates):
            held.add("coordinates")
        return held

    def warnings(self) -> list[str]:
        return super().warnings() + self._renamings

    def _description(self, level: int) -> str | None:
        from tifffile import OmeXml

        if level:
            return None
        fields = ome_fields(self.layout, self.metadata)
        if rest := self._beyond_tags():  # in base64, which no XML library will alter
            mark = json.dumps({"metadata": rest}).encode()
            fields["MapAnnotation"] = {MARK: base64.b64encode(mark).decode()}
        rows, columns, slices = self.layout.tensor_shape
        pages = self.pages
        page_count = slices // pages.samples
        planes = pages.samples // pages.interleaved
        stored = (page_count, planes, 1, rows, columns, pages.interleaved)
        xml = OmeXml(UUID=str(uuid.uuid4()), Creator="stpdask")
        shape = [self.layout.size_of(axis) for axis in self.axes]
        xml.addimage(self.layout.dtype, shape, stored, axes=self.axes, **fields)
        text = with_objective(xml.tostring(declaration=True), self.metadata.place.objective_power)
        return text.encode("ascii", "xmlcharrefreplace").decode()


class OmeZarrWriter(ZarrWriter):
    """Writes OME-Zarr 0.5, whose axes must come in the order TCZYX."""

    name = "OME-Zarr"
    suffixes = (".ome.zarr",)
    pyramid = True

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        if layout.dtype.kind == "c":
            raise UnsuitableError("complex pixels")
        super().__init__(*in_ome_axes(layout, metadata, "TCZYX"))
        self.axes = "".join(axis for axis in "TCZYX" if axis in self.layout.axes)
        self._renamings = misleading_axes(layout, self.layout)

    def warnings(self) -> list[str]:
        return super().warnings() + self._renamings

    def holds(self) -> set[str]:
        return {"spacing", "steps", "origin", "nodata", *CHANNELS}

    @property
    def has_one_packing(self) -> bool:
        return False

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        metadata = self.metadata
        self._images = []
        for level, (rows, columns, _) in enumerate(self.levels):
            sides = {"Y": rows, "X": columns}
            shape = tuple(sides.get(axis) or self.layout.size_of(axis) for axis in self.layout.axes)
            layout = replace(self.layout, shape=shape)
            # Viewers show a plane at a time, so a chunk holds just one.
            image = zarr_image(
                f"{location}/{level}", layout, self.axes, (*unit, 1), tile, metadata.holes.masked
            )
            image.describe({}, metadata.holes.nodata)
            self._images.append(image)
        ome = ome_attributes(self.layout, metadata, len(self.levels))
        mark = {"axes": self.layout.axes, "metadata": to_json(metadata)}
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome, MARK: mark}}
        open_folder(location).write("zarr.json", [json.dumps(group, indent=1).encode()])
