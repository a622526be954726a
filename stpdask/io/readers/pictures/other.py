"""Any other format that imageio knows by its suffix, guarded against what it would lose without a word.

That covers Netpbm, TGA, PCX, AVIF, PSD, SPE and more. Frames, transparency and rotation are kept. Colour of
more than 8 bits, which Pillow would cut, is refused. A picture is decoded whole, except that any window of a
binary Netpbm can be read alone.
"""

import io
import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import Colour, Metadata, Values
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Whole
from stpdask.io.readers.derived.views import upright
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.pictures.picture import exif_orientation, pillow_colour
from stpdask.io.readers.stored import Stored, absurd, single_image
from stpdask.io.readers.unpacked import plain_samples
from stpdask.io.source import LeftOut

MAX_PROBED_BYTES = 256 << 20
"""The largest file given to a plugin, which may have to decode it to tell its shape."""
_MOST_PIXELS_A_BYTE = 1 << 16
"""A header that claims more pixels for each byte of its file is taken as damaged."""
_AS_THEY_ARE: dict[str, Any] = {
    "1": bool,
    "L": "u1",
    "LA": "u1",
    "RGB": "u1",
    "RGBA": "u1",
    "CMYK": "u1",
    "I": "i4",
    "F": "f4",
    "I;16": "u2",
    "I;16B": "u2",
    "I;16L": "u2",
}
"""The dtype of each of Pillow's modes that is read without conversion."""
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
        f"{file.name} is not a TIFF, nor in any other format that stpdask knows by its first bytes; if "
        f"it is raw binary, give {Flag('shape')} and {Flag('dtype')}"
    )


def _open_picture(file: File) -> Stored | None:
    """Open a picture with Pillow's plugin, or return None if that does not accept it.

    imageio would hand it to Pillow too, but drop frames, transparency and rotation, or refuse a large one.
    """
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
        if _would_lose_bits(file, kind, image):
            raise InputError(
                f"{file.name} has more than 8 bits a sample, which Pillow drops; save it as TIFF"
            )
        mode = _mode_to_read(image)
    samples = Image.getmodebands(mode)
    shape: tuple[int, ...] = (image.height, image.width)
    axes = "YX"
    if frames > 1:
        shape = (frames, *shape)
        axes = f"T{axes}"
    if samples > 1:
        shape = (*shape, samples)
        axes = f"{axes}S"
    if frames * image.height * image.width > _MOST_PIXELS_A_BYTE * file.size():
        raise absurd(file.name, shape, "which the file is too small to hold")
    decode = partial(_decode_picture, file, plugin, mode, frames)
    stored = Whole(file, kind, shape, np.dtype(_AS_THEY_ARE[mode]), decode, copies=6)
    stored.axes = axes
    stored.metadata = Metadata(
        colour=pillow_colour(image, mode), values=Values(labels=image.mode in ("P", "PA"))
    )
    if kind == "PSD":
        stored.notes = (LeftOut("its layers are read as one picture"),)
    return upright(stored, exif_orientation(image.info.get("exif")))


def _would_lose_bits(file: File, kind: str, image: Any) -> bool:
    """Return whether the file has more than 8 bits a sample, of which Pillow would keep 8."""
    has_16_bits = re.search(r";16[BLN]?'|SGI16", str(image.tile))
    if has_16_bits and not image.mode.startswith(("I", "F")):
        return True
    # An AVIF states its depth in its pixi box.
    return kind == "AVIF" and bool(re.search(rb"pixi\0{4}.[\x09-\x10]", file.read(0, 4096), re.DOTALL))


def _mode_to_read(image: Any) -> str:
    if image.mode in _AS_THEY_ARE:
        return image.mode
    return "RGBA" if image.has_transparency_data else "RGB"


def _decode_picture(file: File, plugin: Any, mode: str, frames: int) -> NDArray[Any]:
    image = plugin(io.BytesIO(file.read()), "")
    pixels = []
    for index in range(frames):
        if index:
            image.seek(index)
        if mode == "1":  # Pillow's own booleans hold 255
            pixels.append(np.asarray(image.convert("L")) > 0)
        else:
            pixels.append(np.asarray(image.convert(mode)))
    return np.stack(pixels) if frames > 1 else pixels[0]


def _netpbm(file: File, image: Any) -> Stored:
    """Open a PGM or a PPM. Pillow would stretch its numbers to 8 or 16 bits, and cut colour to 8."""
    codec, _, offset, arguments = image.tile[0]
    if codec != "raw":
        top = arguments[-1]
    elif image.mode == "I":
        top = 65535
    else:
        top = 255
    dtype = np.dtype(">u2") if top > 255 else np.dtype("u1")
    shape: tuple[int, ...] = (image.height, image.width)
    model = "gray"
    if image.mode == "RGB":
        shape += (3,)
        model = "rgb"
    stored: Stored
    if codec == "ppm_plain":
        decode = partial(_numbers_as_text, file, offset, shape)
        stored = Whole(file, "", shape, dtype, decode, copies=64)
    else:
        stored = plain_samples(file, offset, shape, dtype)
        if file.size() >= 2 * stored.bytes_of(shape) + 2 * offset:
            stored.notes = (LeftOut("only its first picture is read"),)
    stored.format = "Netpbm"
    stored.axes = "YXS"[: len(shape)]
    bits = top.bit_length() if top.bit_length() % 8 else None
    stored.metadata = Metadata(colour=Colour(model), values=Values(bits=bits))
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
    # These plugins have had their turn under the guards above, or have a reader here, or fetch a program.
    passed_over = r"pillow|opencv|pyav|FFMPEG|TIFF|tifffile|DICOM|NPZ|.*-(PIL|FI)"
    names = (name for extension in known_extensions[file.suffix] for name in extension.priority)
    for name in dict.fromkeys(name for name in names if not re.fullmatch(passed_over, name)):
        if name not in known_plugins:
            continue
        try:
            pixels = _decode_by_plugin(path, name)
        except (ImportError, OSError):
            continue
        decode = partial(_decode_by_plugin, path, name)
        stored = Whole(file, f"{name} through imageio", pixels.shape, pixels.dtype, decode, copies=3)
        stored.notes = (LeftOut("only its pixels are read, and none of its metadata"),)
        if pixels.ndim > 2 and pixels.shape[-1] > 4:
            unnamed = [""] * (pixels.ndim - 2)
            stored.axes = distinct([*unnamed, "Y", "X"])
            stored.guess = "its frames come first"
        return stored
    raise _unknown(file)


def _decode_by_plugin(path: str, plugin: str) -> NDArray[Any]:
    import imageio.v3 as iio

    frames = np.asarray(iio.imread(path, plugin=plugin, index=...))  # type: ignore[arg-type]
    return frames[0] if len(frames) == 1 else frames
