"""One strip or tile from its bytes: by tifffile, except where that fails or misreads.

Writers disagree on the byte order of 24-bit integers. They are read with the high byte first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

Decoder = Callable[[bytes, int], NDArray[Any]]
"""Takes a segment's bytes and number, and returns depth x rows x columns x samples."""

_JPEG, _APERIO_YCBCR, _LERC = 7, 33003, 34887


def decoder_for(page: Any) -> Decoder:
    """Return the decoder of a page's segments. It holds no reference to the open file."""
    key = page.keyframe
    if key.compression == _JPEG and key.shaped[0] > 1 and key.photometric != tifffile.PHOTOMETRIC.YCBCR:
        return partial(_jpeg_plane, page.jpegtables)
    if key.compression == _APERIO_YCBCR and key.shaped[-1] == 3 and key.bitspersample == 8:
        return _aperio
    if key.compression == _LERC and key.parent.byteorder == "<":
        return partial(_lerc, key.shaped[-1])
    is_plain_unsigned = key.sampleformat == 1 and key.predictor == key.fillorder == 1
    if key.bitspersample == 24 and is_plain_unsigned:
        columns = key.tilewidth if key.is_tiled else key.imagewidth
        return partial(_triples, tifffile.TIFF.DECOMPRESSORS[key.compression], columns, key.shaped[-1])
    decode = partial(key.decode, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
    decode(None, 0)  # raises if the compression or the sample format is not supported
    return lambda data, index: decode(data, index)[0]


def _jpeg_plane(tables: bytes | None, data: bytes, index: int) -> NDArray[Any]:
    return imagecodecs.jpeg_decode(data, tables=tables)[None, :, :, None]


def _aperio(data: bytes, index: int) -> NDArray[Any]:
    """Decode JPEG 2000 whose codestream does not declare that it holds YCbCr.

    The library guesses that only from subsampled chroma.
    """
    from PIL import Image

    pixels = imagecodecs.jpeg2k_decode(data)
    if _is_left_as_ycbcr(data):
        rows, columns = pixels.shape[:2]
        pixels = np.asarray(Image.frombytes("YCbCr", (columns, rows), pixels.tobytes()).convert("RGB"))
    return pixels[None]


def _is_left_as_ycbcr(data: bytes) -> bool:
    """Return whether a codestream has neither subsampled chroma nor a colour transform."""
    if not data.startswith(b"\xff\x4f\xff\x51"):  # the markers SOC and SIZ
        return False
    if data[46] != 1:  # the second component's sampling, in the SIZ segment
        return False
    cod_segment = data.index(b"\xff\x52", 51)
    colour_transform = data[cod_segment + 8]
    return not colour_transform


def _triples(decompress: Any, columns: int, samples: int, data: bytes, index: int) -> NDArray[Any]:
    """Decode 24-bit integers, which some releases of imagecodecs scramble in a big-endian file."""
    flat = imagecodecs.packints_decode(decompress(data), np.uint32, 24)
    return flat[: len(flat) - len(flat) % (columns * samples)].reshape(1, -1, columns, samples)


def _lerc(samples: int, data: bytes, index: int) -> NDArray[Any]:
    """Decode LERC with its own mask, in which libtiff keeps NaN, and alpha that is all or nothing."""
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:  # a mask for each sample, which come as planes
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    values = np.atleast_3d(values)
    if valid is not None and values.dtype.kind == "f":
        values[~valid] = np.nan
    if values.shape[-1] < samples:
        opaque = np.ones(values.shape[:2], bool) if valid is None else valid
        values = np.dstack([values, opaque * np.uint8(255)])
    return values[None]
