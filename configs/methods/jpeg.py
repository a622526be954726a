"""JPEG as a sweep's method, for 8-bit grey and RGB pictures."""

import io
from bisect import bisect_right

import numpy as np
from PIL import Image


def jpeg(picture, quality=75, max_cr=None):
    """Code the picture at this quality, or at the highest one whose Cr is at most `max_cr`.

    For the Cr, each byte of the file counts as one stored number, as each sample of the picture is one byte.
    """
    if picture.dtype != np.uint8 or picture.shape[2:] not in ((), (3,)):
        raise ValueError(f"JPEG takes 8-bit grey or RGB, not {picture.dtype} of shape {picture.shape}")
    if max_cr is not None:
        qualities = range(1, 101)
        quality = bisect_right(qualities, max_cr * picture.size, key=lambda one: len(encode(picture, one)))
        if not quality:
            raise ValueError(f"even quality 1 has a Cr above {max_cr}")
    data = encode(picture, quality)
    pixels = np.asarray(Image.open(io.BytesIO(data)))
    return {"pixels": pixels, "storage": len(data), "stored_bytes": len(data)}


def encode(picture, quality):
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "JPEG", quality=quality, optimize=True)
    return file.getvalue()
