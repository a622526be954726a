"""One strip or tile from its bytes: by tifffile, except where that fails or misreads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

Decoder = Callable[[bytes, int], NDArray[Any]]
"""From a segment's bytes and number to depth x rows x columns x samples."""

_JPEG, _APERIO_YCBCR, _LERC = 7, 33003, 34887


def decoder_for(page: Any) -> Decoder:
    """Holds no reference to the open file."""
    key = page.keyframe
    if key.compression == _JPEG and key.shaped[0] > 1 and key.photometric != 6:
        return partial(_jpeg_plane, page.jpegtables)
    if key.compression == _APERIO_YCBCR and key.shaped[-1] == 3 and key.bitspersample == 8:
        return _aperio
    if key.compression == _LERC and key.parent.byteorder == "<":
        return partial(_lerc, key.shaped[-1])
    if key.bitspersample == 24 and key.sampleformat == 1 and key.predictor == key.fillorder == 1:
        columns = key.tilewidth if key.is_tiled else key.imagewidth
        return partial(_triples, tifffile.TIFF.DECOMPRESSORS[key.compression], columns, key.shaped[-1])
    decode = partial(key.decode, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
    decode(None, 0)  # raises if the compression or the sample format is not supported
    return lambda data, index: decode(data, index)[0]


def _jpeg_plane(tables: bytes | None, data: bytes, index: int) -> NDArray[Any]:
    return imagecodecs.jpeg_decode(data, tables=tables)[None, :, :, None]


def _aperio(data: bytes, index: int) -> NDArray[Any]:
    """YCbCr that the codestream does not declare. The decoder guesses it only from subsampled chroma."""
    from PIL import Image

    pixels = imagecodecs.jpeg2k_decode(data)
    # The second component's sampling in the SIZ segment, and the colour transform in the COD segment.
    if data.startswith(b"\xff\x4f\xff\x51") and data[46] == 1 and not data[data.index(b"\xff\x52", 51) + 8]:
        pixels = np.asarray(Image.frombytes("YCbCr", pixels.shape[1::-1], pixels.tobytes()).convert("RGB"))
    return pixels[None]


def _triples(decompress: Any, columns: int, samples: int, data: bytes, index: int) -> NDArray[Any]:
    """Some releases of imagecodecs scramble these in a big-endian file."""
    flat = imagecodecs.packints_decode(decompress(data), np.uint32, 24)
    return flat[: len(flat) - len(flat) % (columns * samples)].reshape(1, -1, columns, samples)


def _lerc(samples: int, data: bytes, index: int) -> NDArray[Any]:
    """libtiff keeps NaN, and alpha that is all or nothing, in LERC's own mask."""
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
