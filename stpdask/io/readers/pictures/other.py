"""Any other format that imageio knows by its suffix, guarded against what it would lose without a word."""

import io
import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import Colour, Metadata, Values
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Whole
from stpdask.io.readers.derived.views import upright
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.pictures.picture import exif_orientation
from stpdask.io.readers.stored import Stored, absurd, single_image
from stpdask.io.readers.unpacked import plain_samples
from stpdask.io.source import LeftOut

MAX_PROBED_BYTES = 256 << 20
"""Of a file whose plugin may have to decode it to tell its shape."""
_MOST_PIXELS_A_BYTE = 1 << 16
_AS_THEY_ARE: dict[str, Any] = {
    "1": bool,
    "L": "u1",
    "LA": "u1",
    "RGB": "u1",
    "RGBA": "u1",
    "CMYK": "u1",
    "I": "i4",
    "F": "f4",
}
_AS_THEY_ARE |= {"I;16": "u2", "I;16B": "u2", "I;16L": "u2"}
_ANYTHING = (".raw", ".img", ".bin", ".dat", ".hdr")
"""Suffixes that a plugin claims, and that mostly mean bare samples."""


def open_other(file: File, settings: ReadSettings) -> Stored:
    from imageio.config import known_extensions

    if file.suffix in Image.registered_extensions() and (stored := _open_picture(file)):
        return single_image(stored, settings)
    if file.suffix in known_extensions and file.suffix not in _ANYTHING:
        return single_image(_open_by_plugin(file), settings)
    raise _unknown(file)


def _unknown(file: File) -> InputError:
    return InputError(
        f"{file.name} is not a TIFF, nor in any other format that stpdask knows by its first bytes; "
        "if it is raw binary, give --shape and --dtype"
    )


def _open_picture(file: File) -> Stored | None:
    """imageio would hand it to Pillow, and drop frames, transparency and rotation, or refuse a large one."""
    kind = Image.registered_extensions()[file.suffix]
    plugin, accepts = Image.OPEN.get(kind, (None, None))
    if not plugin or (accepts and accepts(file.read(0, 16)) is not True):
        return None
    with file.open() as handle:
        image: Any = plugin(handle, "")
        # The frames of a Photoshop file are its layers.
        frames = 1 if kind == "PSD" else getattr(image, "n_frames", 1)
        if kind == "PPM" and image.mode in ("L", "I", "RGB"):
            return _netpbm(file, image)
        deep = re.search(r";16[BLN]?'|SGI16", str(image.tile)) and not image.mode.startswith(("I", "F"))
        if deep or (kind == "AVIF" and re.search(rb"pixi\0{4}.[\x09-\x10]", file.read(0, 4096), re.DOTALL)):
            raise InputError(
                f"{file.name} has more than 8 bits a sample, which Pillow drops; save it as TIFF"
            )
        mode = image.mode if image.mode in _AS_THEY_ARE else "RGBA" if image.has_transparency_data else "RGB"
    samples = Image.getmodebands(mode)
    shape = (*(frames,) * (frames > 1), image.height, image.width, *(samples,) * (samples > 1))
    if frames * image.height * image.width > _MOST_PIXELS_A_BYTE * file.size():
        raise absurd(file.name, shape, "which the file is too small to hold")
    decode = partial(_decode_picture, file, plugin, mode, frames)
    stored = Whole(file, kind, shape, np.dtype(_AS_THEY_ARE[mode]), decode, copies=6)
    stored.axes = "T" * (frames > 1) + "YX" + "S" * (samples > 1)
    model = "cmyk" if mode == "CMYK" else "rgb" if samples > 2 else "gray"
    stored.metadata = Metadata(
        colour=Colour(
            model, "straight" if mode.endswith("A") else None, image.info.get("icc_profile") or None
        ),
        values=Values(labels=image.mode in ("P", "PA")),
    )
    stored.notes = (LeftOut("its layers are read as one picture"),) * (kind == "PSD")
    return upright(stored, exif_orientation(image.info.get("exif")))


def _decode_picture(file: File, plugin: Any, mode: str, frames: int) -> NDArray[Any]:
    image, pixels = plugin(io.BytesIO(file.read()), ""), []
    for index in range(frames):
        if index:
            image.seek(index)
        # Pillow's own booleans hold 255.
        pixels.append(np.asarray(image.convert("L")) > 0 if mode == "1" else np.asarray(image.convert(mode)))
    return np.stack(pixels) if frames > 1 else pixels[0]


def _netpbm(file: File, image: Any) -> Stored:
    """Pillow would stretch the numbers to 8 or 16 bits, and cut colour to 8."""
    codec, _, offset, arguments = image.tile[0]
    top = arguments[-1] if codec != "raw" else 65535 if image.mode == "I" else 255
    colour, dtype = image.mode == "RGB", np.dtype(">u2" if top > 255 else "u1")
    shape = (image.height, image.width, *(3,) * colour)
    stored: Stored
    if codec == "ppm_plain":
        stored = Whole(file, "", shape, dtype, partial(_numbers_as_text, file, offset, shape), copies=64)
    else:
        stored = plain_samples(file, offset, shape, dtype)
        if file.size() >= 2 * stored.bytes_of(shape) + 2 * offset:
            stored.notes = (LeftOut("only its first picture is read"),)
    stored.format, stored.axes = "Netpbm", "YXS"[: len(shape)]
    bits = top.bit_length() if top.bit_length() % 8 else None
    stored.metadata = Metadata(colour=Colour("rgb" if colour else "gray"), values=Values(bits=bits))
    return stored


def _numbers_as_text(file: File, offset: int, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.array(re.sub(rb"#.*", b"", file.read(offset)).split()).astype(np.uint16).reshape(shape)


def _open_by_plugin(file: File) -> Stored:
    from imageio.config import known_extensions, known_plugins

    path = file.on_disk("this format")
    if file.size() > MAX_PROBED_BYTES:
        raise InputError(
            f"{file.name} could only be read whole, by imageio, and is too large; save it as TIFF"
        )
    # Those have had their turn under the guards above, or have a reader here, or fetch a program.
    passed_over = r"pillow|opencv|pyav|FFMPEG|TIFF|tifffile|DICOM|NPZ|.*-(PIL|FI)"
    names = (name for extension in known_extensions[file.suffix] for name in extension.priority)
    for name in dict.fromkeys(name for name in names if not re.fullmatch(passed_over, name)):
        if name not in known_plugins:
            continue
        try:
            pixels = _decode_by_plugin(path, name)
        except (ImportError, OSError):
            continue
        stored = Whole(
            file,
            f"{name} through imageio",
            pixels.shape,
            pixels.dtype,
            partial(_decode_by_plugin, path, name),
            3,
        )
        stored.notes = (LeftOut("only its pixels are read, and none of its metadata"),)
        if pixels.ndim > 2 and pixels.shape[-1] > 4:
            stored.axes, stored.guess = (
                distinct([*[""] * (pixels.ndim - 2), "Y", "X"]),
                "its frames come first",
            )
        return stored
    raise _unknown(file)


def _decode_by_plugin(path: str, plugin: str) -> NDArray[Any]:
    import imageio.v3 as iio

    frames = np.asarray(iio.imread(path, plugin=plugin, index=...))  # type: ignore[arg-type]
    return frames[0] if len(frames) == 1 else frames
