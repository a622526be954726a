"""Pyramids for microscopy viewers: OME-TIFF and OME-Zarr."""

import json
import uuid
from dataclasses import replace
from typing import Any

from stpdask.base.folders import open_folder
from stpdask.base.grid import Shape
from stpdask.base.progress import printable
from stpdask.base.raster import Layout, Metadata
from stpdask.base.units import LENGTHS, TIMES
from stpdask.io.output import MARK
from stpdask.io.writers.tiff import TiffWriter
from stpdask.io.writers.writer import UnsuitableError
from stpdask.io.writers.zarr import ZarrWriter, zarr_image
from stpdask.kernels.pixels import limits

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _in_ome_axes(layout: Layout, metadata: Metadata, letters: str) -> tuple[Layout, Metadata]:
    """The same tensor, with every axis renamed to one of OME's, or left out if it has one entry."""
    long = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    names = {axis: axis for axis in [*long, "Y", "X"] if axis in letters}
    for axis in reversed([axis for axis in long if axis not in names]):
        choices = "C" if axis == "S" else "CZT" if axis == layout.axes[-1] else "ZTC"
        if not (free := [letter for letter in choices if letter not in names.values()]):
            raise UnsuitableError(f"the axes {layout.axes}")
        names[axis] = free[0]
    names |= {axis: axis for axis in layout.axes if axis in "TCZ" and axis not in (*names, *names.values())}
    kept = [axis for axis in layout.axes if axis in names]
    spacing = {names[axis]: step for axis, step in metadata.spacing.items() if axis in names}
    renamed = Layout(tuple(map(layout.size_of, kept)), "".join(names[axis] for axis in kept), layout.dtype)
    return renamed, replace(metadata, spacing=spacing)


def _channel_names(layout: Layout, metadata: Metadata) -> tuple[str, ...]:
    channels = layout.size_of("C") if "C" in layout.axes else 1
    return metadata.channel_names if len(metadata.channel_names) == channels else ()


class OmeTiffWriter(TiffWriter):
    name = "OME-TIFF"
    suffixes = (".ome.tif", ".ome.tiff", ".ome.btf")
    pyramid = True

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        dtype = layout.dtype
        if dtype.name in ("int64", "uint64", "float16"):
            raise UnsuitableError(f"{dtype.name} pixels")
        # Viewers take samples to be colours, so other bands become channels where they can.
        coloured = metadata.colour not in (None, "gray") or metadata.alpha or "C" in layout.axes
        plain_rgb = metadata.colour is None and layout.axes.endswith("YXS") and layout.shape[-1] == 3
        samples = layout.slice_axes.endswith("S") and (coloured or plain_rgb)
        super().__init__(*_in_ome_axes(layout, metadata, "TCZYXS" if samples else "TCZYX"))

    def _arrange(self) -> tuple[str, int, bool]:
        axes = self.layout.slice_axes
        if self.layout.axes.endswith("S"):
            return f"{axes[:-1]}YXS", self.layout.shape[-1], False
        return f"{axes}YX", self.layout.size_of("S") if "S" in axes else 1, True

    def _description(self) -> str:
        from tifffile import OmeXml

        fields: dict[str, Any] = {"SignificantBits": self.metadata.bits}
        for axis, (step, unit) in self.metadata.spacing.items():
            if axis in "XYZ" and unit in LENGTHS:
                fields |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": LENGTHS[unit][0]}
            elif axis == "T" and unit in TIMES:
                fields |= {"TimeIncrement": step, "TimeIncrementUnit": TIMES[unit]}
        if names := _channel_names(self.layout, self.metadata):
            fields["Channel"] = {"Name": [printable(name) for name in names]}
        rows, columns, slices = self.layout.tensor_shape
        stored = (
            slices // self.samples,
            self.samples // self.interleaved,
            1,
            rows,
            columns,
            self.interleaved,
        )
        xml = OmeXml(UUID=str(uuid.uuid4()), Creator="stpdask")
        shape = [self.layout.size_of(axis) for axis in self.axes]
        xml.addimage(self.layout.dtype, shape, stored, axes=self.axes, **fields)
        return xml.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode()


class OmeZarrWriter(ZarrWriter):
    """Version 0.5, whose axes must come in the order TCZYX."""

    name = "OME-Zarr"
    suffixes = (".ome.zarr",)
    pyramid = True

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        if layout.dtype.kind == "c":
            raise UnsuitableError("complex pixels")
        self._mark = {"axes": layout.axes, "metadata": metadata.to_json()}
        super().__init__(*_in_ome_axes(layout, metadata, "TCZYX"))
        self.axes = "".join(axis for axis in "TCZYX" if axis in self.layout.axes)

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._images = []
        for level, (rows, columns, _) in enumerate(self.levels):
            sides = {"Y": rows, "X": columns}
            shape = tuple(sides.get(axis) or self.layout.size_of(axis) for axis in self.layout.axes)
            # Viewers show a plane at a time, so a chunk holds just one.
            image = zarr_image(
                f"{location}/{level}", replace(self.layout, shape=shape), self.axes, (*unit, 1), tile
            )
            image.describe({}, self.metadata.nodata)
            self._images.append(image)
        ome = {"version": "0.5", "multiscales": [self._multiscale()], **self._rendering()}
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome, MARK: self._mark}}
        open_folder(location).write("zarr.json", [json.dumps(group, indent=1).encode()])

    def _multiscale(self) -> dict[str, Any]:
        axes, steps = [], []
        for axis in self.axes:
            step, unit = self.metadata.spacing.get(axis, (1.0, None))
            named = {"unit": unit} if unit and axis != "C" else {}
            axes.append({"name": axis.lower(), "type": _AXIS_TYPES[axis], **named})
            steps.append(float(step))
        datasets = []
        for level in range(len(self.levels)):
            scale = [
                step * 2**level if axis in "YX" else step for axis, step in zip(self.axes, steps, strict=True)
            ]
            # Coordinates are those of pixel centres, which move as pixels merge.
            shift = [(coarse - fine) / 2 for coarse, fine in zip(scale, steps, strict=True)]
            moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
            datasets.append({"path": str(level), "coordinateTransformations": moves})
        return {"name": "image", "axes": axes, "datasets": datasets, "type": "mean"}

    def _rendering(self) -> dict[str, Any]:
        """Channel names and colours. OME-Zarr gives them only together with a display range."""
        channels = self.layout.size_of("C") if "C" in self.axes else 1
        names = _channel_names(self.layout, self.metadata)
        rgb = self.metadata.colour == "rgb" and channels in (3, 4)
        if not (names or rgb):
            return {}
        dtype = self.layout.dtype
        low, high = (0, 1) if dtype.kind == "f" else limits(dtype, self.metadata.bits)
        window = {"min": low, "max": high, "start": low, "end": high}
        colours = ["FF0000", "00FF00", "0000FF"] * rgb + ["FFFFFF"] * channels
        entries = [
            {"label": label, "color": colour, "active": not rgb or colour != "FFFFFF", "window": window}
            for label, colour in zip(
                names or ("red", "green", "blue", "alpha"), colours[:channels], strict=False
            )
        ]
        return {"omero": {"channels": entries, "rdefs": {"model": "color" if rgb else "greyscale"}}}
