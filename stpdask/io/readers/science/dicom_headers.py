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
"""With its number, the label of a dimension that an enhanced file declares itself."""
_IN_TIME = ("temporal_position", "echo", "trigger_time")


class Frame(NamedTuple):
    file: int
    number: int
    position: tuple[float, ...]
    """Of its first pixel in the patient, or empty."""
    orientation: tuple[float, ...]
    scale: float
    offset: float
    labels: dict[str, Any]
    """Its value in each of DIMENSIONS that it states, and in each that an enhanced file declares itself."""
    moment: tuple[Any, ...]
    """When it was acquired, as far as its tags tell."""
    instance: float


def read_header(file: File) -> Any:
    """The tags, with `file_meta` naming the transfer syntax. None for a file that is not an image."""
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
        implicit, little = header.original_encoding
        header.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" + (
            "" if implicit else ".1" if little else ".2"
        )
    _require_pixels(file, header, place)
    return header


def _require_pixels(file: File, header: Any, place: int) -> None:
    from pydicom.pixels import get_decoder
    from pydicom.pixels.utils import get_expected_length

    syntax, size = header.file_meta.TransferSyntaxUID, file.size()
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
    """A frame's own, or else that of all frames. Enhanced files keep it in a functional group."""
    for name, index in (("PerFrameFunctionalGroupsSequence", number), ("SharedFunctionalGroupsSequence", 0)):
        groups = header.get(name) or ()
        items = groups[index].get(sequence) if sequence and index < len(groups) else None
        if items and items[0].get(keyword) is not None:
            return items[0].get(keyword)
    return header.get(keyword)


def numbers(value: Any, count: int | None = None) -> tuple[float, ...]:
    """Empty unless it is `count` finite numbers, or any count of them."""
    try:
        found = tuple(map(float, [value] if isinstance(value, str | int | float) else value))
    except (TypeError, ValueError):
        return ()
    return found if len(found) == (count or len(found)) and all(map(math.isfinite, found)) else ()


def frames_of(header: Any, file: int) -> Iterator[Frame]:
    acquisition, instance = (
        (numbers(header.get(key)) or (0,))[0] for key in ("AcquisitionNumber", "InstanceNumber")
    )
    clock = "".join(str(header.get(f"Acquisition{part}") or "") for part in ("DateTime", "Date", "Time"))
    steps = numbers(header.get("GridFrameOffsetVector"), count := int(header.get("NumberOfFrames") or 1))
    for number in range(count):
        position = numbers(value_of(header, number, "PlanePositionSequence", "ImagePositionPatient"), 3)
        turn = numbers(value_of(header, number, "PlaneOrientationSequence", "ImageOrientationPatient"), 6)
        if steps and position and turn:  # a radiotherapy dose
            position = tuple((position + (steps[number] - steps[0]) * np.cross(turn[:3], turn[3:])).tolist())
        scale, offset = (
            numbers(value_of(header, number, "PixelValueTransformationSequence", keyword), 1)
            for keyword in ("RescaleSlope", "RescaleIntercept")
        )
        scale = scale or numbers(header.get("DoseGridScaling"), 1)
        labels = _labels(header, number)
        moment = (*((numbers(labels.get(name)) or (0,))[0] for name in _IN_TIME), acquisition, clock)
        yield Frame(
            file, number, position, turn, (scale or (1,))[0], (offset or (0,))[0], labels, moment, instance
        )


def _labels(header: Any, number: int) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    for name, (sequence, *keywords) in DIMENSIONS.items():
        found = (value_of(header, number, sequence, keyword) for keyword in keywords)
        if (value := next((one for one in found if one not in (None, "")), None)) is not None:
            labels[name] = numbers(value) or str(value)
    declared = numbers(value_of(header, number, "FrameContentSequence", "DimensionIndexValues"))
    return labels | {f"{DECLARED}{axis}": (index,) for axis, index in enumerate(declared)}


def depths_of(frames: list[Frame]) -> NDArray[Any] | None:
    """How far each frame lies along the normal that they share."""
    turn = frames[0].orientation
    if not all(frame.position and frame.orientation for frame in frames):
        return None
    if not np.allclose([frame.orientation for frame in frames], turn, rtol=0, atol=10**-SAME_PLACE):
        return None
    return np.asarray(np.dot([frame.position for frame in frames], np.cross(turn[:3], turn[3:])))
