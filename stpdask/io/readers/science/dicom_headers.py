"""What one DICOM file says of each of its frames."""

import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.io.readers.adapter import unwarned
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import truncated

SAME_PLACE = 3
"""Decimals of a millimetre, or of a direction, to which two frames must agree."""
_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0\0\0\0\0"
_TAIL_BYTES = 1 << 16
"""Padding or a signature may follow the pixels."""
DIMENSIONS = {
    "temporal_position": ("FrameContentSequence", "TemporalPositionIndex", "TemporalPositionIdentifier"),
    "echo": ("", "EchoNumbers"),
    "trigger_time": ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime", "TriggerTime"),
    "cardiac_phase": ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    "echo_time": ("MREchoSequence", "EffectiveEchoTime", "EchoTime"),
    "inversion_time": ("MRModifierSequence", "InversionTimes", "InversionTime"),
    "flip_angle": ("MRTimingAndRelatedParametersSequence", "FlipAngle"),
    "b_value": ("MRDiffusionSequence", "DiffusionBValue"),
    "gradient": ("MRDiffusionSequence", "DiffusionGradientDirectionSequence", "DiffusionGradientOrientation"),
    "image_type": ("MRImageFrameTypeSequence", "ComplexImageComponent", "ImageType"),
    "stack": ("FrameContentSequence", "StackID"),
}
"""What tells frames at one position apart: an enhanced file's functional group, then the tags to try."""
DECLARED = "dimension "
"""With a number after it, this labels a dimension that an enhanced file declares itself."""
_IN_TIME = ("temporal_position", "echo", "trigger_time")


class Frame(NamedTuple):
    file: int
    number: int
    position: tuple[float, ...]
    """Where its first pixel lies in the patient, or empty."""
    orientation: tuple[float, ...]
    scale: float
    offset: float
    labels: dict[str, Any]
    """Its value in each of DIMENSIONS that it states, and in each that an enhanced file declares itself."""
    moment: tuple[Any, ...]
    """When it was acquired, as far as its tags tell."""
    instance: float


def read_header(file: File) -> Any:
    """Return the tags, with `file_meta` naming the transfer syntax, or None for a file that is no image."""
    pydicom = import_extra("pydicom", "medical", f"reading {file.name}")
    with unwarned("pydicom"), file.open() as handle:
        try:
            header = pydicom.dcmread(handle, stop_before_pixels=True, force=True)
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        except (
            EOFError,
            ValueError,
            struct.error,
            NotImplementedError,
            pydicom.errors.BytesLengthException,
        ) as error:
            raise truncated(file.name, cause_of(error)) from None
        place = handle.tell()
    if not header.get("Rows"):
        if (kind and len(header) and "Image Storage" not in kind.name) or (kind and "Directory" in kind.name):
            return None
        raise truncated(file.name, "it has no image")
    if not header.file_meta.get("TransferSyntaxUID"):
        header.file_meta.TransferSyntaxUID = _uncompressed_syntax(*header.original_encoding)
    _require_pixels(file, header, place)
    return header


def _uncompressed_syntax(is_implicit: bool, is_little_endian: bool) -> str:
    """Return the UID of the transfer syntax in which a file that names none was found to be written."""
    if is_implicit:
        return "1.2.840.10008.1.2"
    if is_little_endian:
        return "1.2.840.10008.1.2.1"
    return "1.2.840.10008.1.2.2"


def _require_pixels(file: File, header: Any, place: int) -> None:
    from pydicom.pixels import get_decoder
    from pydicom.pixels.utils import get_expected_length

    syntax = header.file_meta.TransferSyntaxUID
    size = file.size()
    try:
        get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"{file.name} is compressed as {syntax.name}; convert it with gdcmconv --raw"
        ) from None
    if syntax.is_encapsulated:
        whole = _END_OF_FRAGMENTS in file.read(max(place, size - _TAIL_BYTES))
    else:
        tag = 8 if syntax.is_implicit_VR else 12
        whole = syntax.is_deflated or (
            "BitsAllocated" in header and size >= place + tag + get_expected_length(header)
        )
    if not whole:
        raise truncated(file.name, "it ends before its last pixel")


def value_of(header: Any, number: int, sequence: str, keyword: str) -> Any:
    """Return a tag's value for one frame: its own, or else that of all frames.

    Enhanced files keep it in the functional group that `sequence` names.
    """
    for name, index in (("PerFrameFunctionalGroupsSequence", number), ("SharedFunctionalGroupsSequence", 0)):
        groups = header.get(name) or ()
        if not sequence or index >= len(groups):
            continue
        items = groups[index].get(sequence)
        if items and items[0].get(keyword) is not None:
            return items[0].get(keyword)
    return header.get(keyword)


def numbers(value: Any, count: int | None = None) -> tuple[float, ...]:
    """Return a tag's value as finite numbers. Return none if it has others, or not `count` of them."""
    if isinstance(value, str | int | float):
        value = [value]
    try:
        found = tuple(map(float, value))
    except (TypeError, ValueError):
        return ()
    if count and len(found) != count:
        return ()
    if not all(map(math.isfinite, found)):
        return ()
    return found


def _first(values: tuple[float, ...], default: float = 0) -> float:
    return values[0] if values else default


def frames_of(header: Any, file: int) -> Iterator[Frame]:
    acquisition = _first(numbers(header.get("AcquisitionNumber")))
    instance = _first(numbers(header.get("InstanceNumber")))
    clock = "".join(str(header.get(f"Acquisition{part}") or "") for part in ("DateTime", "Date", "Time"))
    count = int(header.get("NumberOfFrames") or 1)
    steps = numbers(header.get("GridFrameOffsetVector"), count)
    for number in range(count):
        position = numbers(value_of(header, number, "PlanePositionSequence", "ImagePositionPatient"), 3)
        turn = numbers(value_of(header, number, "PlaneOrientationSequence", "ImageOrientationPatient"), 6)
        if steps and position and turn:  # a radiotherapy dose
            normal = np.cross(turn[:3], turn[3:])
            position = tuple((position + (steps[number] - steps[0]) * normal).tolist())
        scale, offset = (
            numbers(value_of(header, number, "PixelValueTransformationSequence", keyword), 1)
            for keyword in ("RescaleSlope", "RescaleIntercept")
        )
        scale = scale or numbers(header.get("DoseGridScaling"), 1)
        labels = _labels(header, number)
        in_time = [_first(numbers(labels.get(name))) for name in _IN_TIME]
        moment = (*in_time, acquisition, clock)
        yield Frame(file, number, position, turn, _first(scale, 1), _first(offset), labels, moment, instance)


def _labels(header: Any, number: int) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    for name, (sequence, *keywords) in DIMENSIONS.items():
        found = (value_of(header, number, sequence, keyword) for keyword in keywords)
        value = next((one for one in found if one not in (None, "")), None)
        if value is not None:
            labels[name] = numbers(value) or str(value)
    declared = numbers(value_of(header, number, "FrameContentSequence", "DimensionIndexValues"))
    return labels | {f"{DECLARED}{axis}": (index,) for axis, index in enumerate(declared)}


def depths_of(frames: list[Frame]) -> NDArray[Any] | None:
    """Return how far each frame lies along the normal that they share, or None if they share none."""
    turn = frames[0].orientation
    if not all(frame.position and frame.orientation for frame in frames):
        return None
    if not np.allclose([frame.orientation for frame in frames], turn, rtol=0, atol=10**-SAME_PLACE):
        return None
    return np.asarray(np.dot([frame.position for frame in frames], np.cross(turn[:3], turn[3:])))
