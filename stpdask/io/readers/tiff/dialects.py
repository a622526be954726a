"""Pixel size, channels and calibration, as OME, ImageJ and the makers of instruments state them.

The instruments are Zeiss LSM, the SEMs of FEI, Zeiss and Tescan, and the scanners that write Aperio's and
Hamamatsu's slides and QPTIFF. ImageJ's calibration is kept only if it is a straight line.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import unit_name
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.imagej import with_imagej
from stpdask.io.readers.tiff.ome_xml import from_ome
from stpdask.io.readers.tiff.series import Choice
from stpdask.io.readers.tiff.spacing import Spacing, finite_number, plausible_place

_RESOLUTION_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_DEFAULT_RESOLUTION_UNIT = 2


def read_dialect(choice: Choice) -> tuple[Metadata, tuple[str, ...]]:
    """Return the metadata that the file's dialect states for the full resolution, and notes."""
    if choice.base.kind == "ome":
        return from_ome(choice)
    imagej = choice.tiff.imagej_metadata or {}
    spacing = _from_vendor(choice) or _from_resolution(choice.base.keyframe, imagej)
    metadata = Metadata(place=plausible_place(spacing, _objective_power(choice)))
    if choice.base.kind == "qpi" and "C" in choice.base.axes:
        return _from_qptiff(metadata, choice), ()
    if imagej:
        return with_imagej(metadata, imagej, choice)
    return metadata, ()


def _objective_power(choice: Choice) -> float | None:
    """Return the magnification, which Aperio has in its description and Hamamatsu in a tag."""
    page = choice.base.keyframe
    if choice.base is not choice.tiff.series[0]:
        return None
    if found := re.search(r"\|\s*AppMag\s*=\s*([0-9.,]+)", page.description):
        return finite_number(found[1])
    return finite_number(page.tags.valueof(codes.HAMAMATSU_SOURCE_LENS))


def _from_resolution(page: Any, imagej: dict[str, Any]) -> Spacing:
    """Return the steps that the resolution tags give, with ImageJ's units and its steps along Z and T."""
    unit = _RESOLUTION_UNITS.get(page.tags.valueof(codes.RESOLUTION_UNIT, _DEFAULT_RESOLUTION_UNIT))
    factor = 1.0
    # Micro-Manager counts pixels per centimetre and names the micron, and ImageJ makes allowance for that.
    if unit == "centimeter" and imagej.get("unit") == "um":
        factor = 1e4
    if "unit" in imagej:
        unit = unit_name(imagej["unit"])
    spacing: Spacing = {}
    for axis, code in (("Y", codes.Y_RESOLUTION), ("X", codes.X_RESOLUTION)):
        fraction = page.tags.valueof(code)
        if not (isinstance(fraction, tuple) and len(fraction) == 2 and all(fraction)):
            continue
        pixels, length = fraction
        if unit or pixels != length:  # 1 / 1 without a unit says nothing
            axis_unit = unit_name(imagej.get(f"{axis.lower()}unit", "")) or unit
            spacing[axis] = Step(factor * length / pixels, axis_unit)
    if step := finite_number(imagej.get("spacing")):
        spacing["Z"] = Step(abs(step), unit_name(imagej.get("zunit", "")) or unit)
    if step := finite_number(imagej.get("finterval")):
        spacing["T"] = Step(step, unit_name(imagej.get("tunit", "s")))
    return spacing


def _from_vendor(choice: Choice) -> Spacing:
    """Return the steps in an instrument's own metadata.

    The resolution tags of such a file are for printing, if they mean anything.
    """
    tiff, page = choice.tiff, choice.base.keyframe
    if choice.base is not tiff.series[0]:
        return {}
    sizes: dict[str, Any] = {}
    unit: str | None = "meter"
    with suppress(KeyError, TypeError, ValueError):
        if found := re.search(r"\|\s*MPP\s*=\s*([0-9]*[.,]?[0-9]+)", page.description):  # Aperio
            sizes = dict.fromkeys("YX", found[1])
            unit = "micrometer"
        elif tiff.is_fei:
            sizes = {
                "Y": tiff.fei_metadata["Scan"]["PixelHeight"],
                "X": tiff.fei_metadata["Scan"]["PixelWidth"],
            }
        elif tiff.is_sem:  # Zeiss. Its other pixel size is that of the screen.
            _, size, word = tiff.sem_metadata["ap_image_pixel_size"]
            sizes = dict.fromkeys("YX", size)
            unit = unit_name(word)
        elif tiff.is_lsm:
            sizes = {axis: tiff.lsm_metadata[f"VoxelSize{axis}"] for axis in "ZYX"}
            sizes["T"] = tiff.lsm_metadata.get("TimeIntervall")
        elif codes.TESCAN_METADATA in page.tags:
            header = bytes(page.tags.valueof(codes.TESCAN_METADATA))
            pairs = re.findall(rb"PixelSize([XY])=([-+.0-9eE]+)", header)
            sizes = {axis.decode(): size.decode() for axis, size in pairs}
    spacing: Spacing = {}
    for axis, size in sizes.items():
        if step := finite_number(size):
            axis_unit = "second" if axis == "T" else unit
            spacing[axis] = Step(step, axis_unit)
    return spacing


def _from_qptiff(metadata: Metadata, choice: Choice) -> Metadata:
    """Add the name and the colour of each channel, which a QPTIFF has in the XML of that channel's page."""
    names, colours = [], []
    for page in choice.base:
        try:
            root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", page.aspage().description).strip())
        except ElementTree.ParseError:
            return metadata
        marker = (root.findtext("Biomarker") or "").strip() or root.findtext("Biomarker/Name")
        names.append(marker or root.findtext("Name", ""))
        colours.append(_hex_colour(root.findtext("Color", "")))
    return replace(metadata, bands=Bands.of_listed(names, colours))


def _hex_colour(text: str) -> str:
    """Return three decimal numbers as RRGGBB, and anything else as empty text."""
    parts = [min(int(part), 255) for part in re.findall("[0-9]{1,3}", text)]
    if len(parts) != 3:
        return ""
    return bytes(parts).hex().upper()
