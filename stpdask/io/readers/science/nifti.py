"""NIfTI 1 and 2, and Analyze. nibabel reads the header; the samples are plain.

One file or a pair is read as TZYX, which is the transpose of nibabel's array. Its affine is in RAS. A .json,
.bval and .bvec beside it are kept in the description.
"""

import re
from typing import Any

import numpy as np

from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.metadata import Colour, Metadata
from stpdask.base.meaning.place import Affine
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import stepped, unwarned, with_scales
from stpdask.io.readers.files import File, kind_of
from stpdask.io.readers.formats import header_beside, samples_beside, unpacked
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.stored import Stored, single_image
from stpdask.io.readers.unpacked import plain_samples

_AXES = "XYZTCQI"
_UNITS = {1: "meter", 2: "mm", 3: "micron", 8: "sec", 16: "msec", 24: "us", 32: "hz", 40: "ppm", 48: "rads"}
"""The units by their codes. nibabel fails on any other code, which some writers leave in the field."""
_ANALYZE_UNITS = 2
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_MAX_SIDECAR = 1 << 22


def open_nifti(file: File, settings: ReadSettings) -> Stored:
    nibabel = import_extra("nibabel", "medical", f"reading {file.name}")
    if re.search(r"\.hdr(\.gz)?$", file.name, re.IGNORECASE):
        file = unpacked(samples_beside(file))
    start = file.read(0, 352)
    # A single file has the header and the samples. A pair has the header in a .hdr file.
    single = start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0" or ".nii" in file.name.lower()[-8:]
    home = file
    if not single:
        home = header_beside(file) or file
    name = _format_name(home.read(0, 352), single)
    kind = _header_class(nibabel, name, single)
    with quietly("nibabel.global"), unwarned("nibabel"), home.open() as handle:
        header = kind.from_fileobj(handle)
    shape = header.get_data_shape()[::-1]
    dtype = header.get_data_dtype()
    axes = _AXES[: len(shape)][::-1]
    metadata = Metadata()
    if dtype.names:  # RGB or RGBA, with a field for each byte
        shape = (*shape, len(dtype.names))
        axes += "S"
        dtype = np.dtype("u1")
        alpha = "straight" if shape[-1] == 4 else None
        metadata = Metadata(colour=Colour("rgb", alpha))
    if "Y" not in axes:
        raise InputError(f"{file.name} has shape {shape}; an image needs two axes or more")
    offset = header.get_data_offset()
    if single and not offset:
        offset = header.single_vox_offset
    stored = plain_samples(file, offset, shape, dtype, axes)
    stored.format = name
    stored.locations = tuple(dict.fromkeys((file.location, home.location)))
    stored.metadata = _meaning(metadata, header, axes)
    stored.notes = (f"its axes are {axes}, as in the file: the reverse of nibabel's order",)
    extensions = {str(one.get_code()): one.content for one in getattr(header, "extensions", ())}
    describe(stored, {name: dict(header), "NIfTI extensions": extensions, **_sidecars(file)})
    return single_image(stored, settings)


def _format_name(start: bytes, single: bool) -> str:
    """Return the format that the magic string at the `start` of a header names. Analyze has none."""
    if start[4:7] in (b"n+2", b"ni2"):
        return "NIfTI 2"
    if single or start[344:347] == b"ni1":
        return "NIfTI"
    return "Analyze"


def _header_class(nibabel: Any, name: str, single: bool) -> Any:
    classes = {
        ("NIfTI 2", True): nibabel.Nifti2Header,
        ("NIfTI 2", False): nibabel.nifti2.Nifti2PairHeader,
        ("NIfTI", True): nibabel.Nifti1Header,
        ("NIfTI", False): nibabel.nifti1.Nifti1PairHeader,
        ("Analyze", False): nibabel.Spm2AnalyzeHeader,
    }
    return classes[name, single]


def _meaning(metadata: Metadata, header: Any, axes: str) -> Metadata:
    """Return the metadata with the header's voxel sizes, scale and affine."""
    units = int(header["xyzt_units"]) if "xyzt_units" in header else _ANALYZE_UNITS
    length = _UNITS.get(units & 0x07)
    time = _UNITS.get(units & 0x38)
    for axis, zoom in zip("XYZT", header.get_zooms(), strict=False):
        step = float(str(zoom))  # through text, so that a float32 of 0.1 stays 0.1
        if axis == "T":
            first = float(header["toffset"]) if "toffset" in header else 0
            metadata = stepped(metadata, axis, step, time, first)
        else:
            metadata = stepped(metadata, axis, step, length)
    slope, intercept = header.get_slope_inter()
    if slope is not None and not metadata.colour.model:
        metadata = with_scales(metadata, [(slope, intercept or 0)])
    if "sform_code" in header and (header["sform_code"] or header["qform_code"]):
        matrix = header.get_best_affine()[:3] * _MILLIMETRES.get(length or "", 1)
        *columns, origin = map(tuple, matrix.T.tolist())
        if np.isfinite(matrix).all():
            moves = {axis: move for axis, move in zip("XYZ", columns, strict=True) if axis in axes}
            metadata = metadata.with_place(affine=Affine(moves, origin), crs="RAS")
    return metadata


def _sidecars(file: File) -> dict[str, bytes]:
    """Read the BIDS files beside an image: the acquisition's settings, and diffusion gradients."""
    stem = re.sub(r"\.(nii|img)(\.\w+)?$", "", file.location)
    beside = {suffix: File(stem + suffix) for suffix in (".json", ".bval", ".bvec") if "?" not in stem}
    return {
        f"sidecar {suffix}": one.read(0, _MAX_SIDECAR)
        for suffix, one in beside.items()
        if kind_of(one.location) == "file"
    }
