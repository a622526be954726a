"""Zstandard frames of a known size."""

from typing import Any


def deflate(data: Any) -> bytes:
    from imagecodecs import zstd_encode

    return bytes(zstd_encode(data, 3))


def inflate(data: bytes, size: int) -> bytes:
    """Raises ValueError unless the frame holds exactly this many bytes."""
    from imagecodecs import ZstdError, zstd_decode

    try:
        plain = bytes(zstd_decode(data, out=size))
    except ZstdError as error:
        raise ValueError(str(error)) from None
    if len(plain) != size:
        raise ValueError("a Zstandard frame has the wrong size")
    return plain
