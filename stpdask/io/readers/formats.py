"""Which reader takes a file: told by its first bytes, whatever its name."""

import re
from collections.abc import Callable
from importlib import import_module

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import Stored, unreadable

Reader = Callable[[File, ReadSettings], Stored]

_SIGNATURES = {
    "tiff.opening:open_tiff": rb"II[*+]\0|MM\0[*+]",
    "npy:open_npy": rb"\x93NUMPY",
    "png:open_png": rb"\x89PNG\r\n\x1a\n",
    "jpeg:open_jpeg": rb"\xff\xd8\xff",
    "pillow:open_bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "pillow:open_gif": rb"GIF8[79]a",
    "pillow:open_webp": rb"RIFF....WEBP",
    "video:open_video": rb"....(ftyp(?!avi[fs]|hei[cx]|mif1)|moov|mdat|wide)|RIFF....AVI |\x1aE\xdf\xa3|OggS"
    rb"|FLV\x01|\0\0\x01[\xba\xb3]|0&\xb2u|YUV4MPEG2|G[\0\x40].{186}G|....G[\0\x40].{190}G",
}


def reader_for(file: File) -> Reader | None:
    head = file.read(0, 256)
    for home, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            module, function = home.split(":")
            reader: Reader = getattr(import_module(f"stpdask.io.readers.{module}"), function)
            return reader
    return None


def open_file(location: str, settings: ReadSettings) -> Stored:
    file = File(location)
    try:
        if file.size() == 0:
            raise InputError(f"{file.name} is an empty file")
        if reader := reader_for(file):
            return reader(file, settings)
    except Exception as error:
        raise unreadable(file.name, error) from None
    raise InputError(
        f"{file.name} is not a TIFF, PNG, JPEG, BMP, WebP, GIF, video or .npy file; convert it to one"
    )
