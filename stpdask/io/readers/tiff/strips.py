"""A strip too large to hold, decoded a few rows at a time."""

import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, FILLORDER, PREDICTOR, SAMPLEFORMAT

from stpdask.io.readers.files import File

STREAM_MEMORY = 32 << 20
"""The bytes that a plan allows for streaming one strip, beside its rows."""
_BLOCK = 1 << 20
"""The bytes that are read or decoded at once. More would save calls, and cost memory."""
_CLEAR, _END = 256, 257
"""LZW's codes that reset its table, and that end the data."""
_WIDTHS = np.repeat([9, 10, 11, 12], [254, 512, 1024, 3330])
"""The bits of each LZW code after a clear code, whatever the data."""
_ENDS = np.cumsum(_WIDTHS)
"""The bit at which each of those codes ends, counted from the end of the clear code."""


def _inflate(blocks: Iterator[bytes]) -> Iterator[bytes]:
    decoder = zlib.decompressobj()
    for block in blocks:
        while not decoder.eof and (piece := decoder.decompress(block, _BLOCK)):
            yield piece
            block = decoder.unconsumed_tail


def _drain(new_decoder: Callable[[], Any], blocks: Iterator[bytes]) -> Iterator[bytes]:
    decoder = new_decoder()
    for block in blocks:
        while not decoder.eof and (block or not decoder.needs_input):
            yield decoder.decompress(block, _BLOCK)
            block = b""


def _unpack_bits(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Decode PackBits by cutting it between packets, and handing the pieces to the library."""
    data = b""
    for block in blocks:
        data += block
        start = end = 0
        while end < len(data):
            header = data[end]
            if header < 128:  # header + 1 literal bytes follow
                after = end + header + 2
            elif header == 128:  # no operation
                after = end + 1
            else:  # one byte follows, to be repeated
                after = end + 2
            if after > len(data):
                break
            end = after
            if end - start >= _BLOCK // 64:
                yield bytes(imagecodecs.packbits_decode(data[start:end]))
                start = end
        if end > start:
            yield bytes(imagecodecs.packbits_decode(data[start:end]))
        data = data[end:]


def _unlzw(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Decode LZW a run at a time.

    The codes from one clear code to the next are a stream of their own, which the library decodes.
    """
    data = b""
    bit = 0  # where in `data` the run's clear code starts
    reach = int(_ENDS[-1]) // 8 + 8  # enough bytes for the longest run
    while True:
        while len(data) - bit // 8 < reach and (block := next(blocks, b"")):
            data = data[bit // 8 :] + block
            bit %= 8
        # Read so that a 9-bit clear code precedes the run: the last bits of a wider one are just that.
        window = np.frombuffer(data[bit // 8 : bit // 8 + reach] + bytes(4), np.uint8)
        words = np.ndarray(len(window) - 3, ">u4", window, strides=1)  # the 32 bits from each byte on
        first_bit = bit % 8 + 9
        count = int(np.searchsorted(_ENDS, (len(window) - 4) * 8 - first_bit, "right"))
        widths = _WIDTHS[:count]
        starts = first_bit + _ENDS[:count] - widths
        bits_after = 32 - widths - (starts & 7)
        codes = (words[starts >> 3] >> bits_after) & ((1 << widths) - 1)
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END))
        last = int(stops[0]) if len(stops) else count - 1
        if last < 0:
            return
        # Shift the run so that it starts on a byte.
        run_bytes = (9 + int(_ENDS[last]) + 7) // 8
        run = (words[:run_bytes] >> (24 - bit % 8)).astype(np.uint8)
        if last or not len(stops):
            yield bytes(imagecodecs.lzw_decode(run.tobytes()))
        if codes[last] != _CLEAR:
            return
        bit += int(_ENDS[last])


_STREAMS: dict[int, Callable[[Iterator[bytes]], Iterator[bytes]]] = {
    COMPRESSION.NONE: iter,
    COMPRESSION.LZW: _unlzw,
    COMPRESSION.ADOBE_DEFLATE: _inflate,
    COMPRESSION.PACKBITS: _unpack_bits,
    COMPRESSION.DEFLATE: _inflate,
    COMPRESSION.LZMA: partial(_drain, lzma.LZMADecompressor),
}
with suppress(ImportError):  # without it, such a strip is decoded whole
    _zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    _STREAMS[COMPRESSION.ZSTD] = partial(_drain, _zstd.ZstdDecompressor)


@dataclass(frozen=True)
class StripFormat:
    compression: int
    predictor: int
    reversed_bits: bool
    bits: int
    dtype: np.dtype[Any]
    """In the file's byte order."""
    columns: int
    samples: int

    def rows(self, file: File, offset: int, count: int, rows: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yield a strip's bands in order: the number of the first row, and rows x columns x samples."""
        starts = range(offset, offset + count, _BLOCK)
        blocks = (next(file.ranges([start], [min(_BLOCK, offset + count - start)])) for start in starts)
        if self.reversed_bits:
            blocks = (bytes(imagecodecs.bitorder_decode(block)) for block in blocks)
        row_bytes = (self.columns * self.samples * self.bits + 7) // 8
        done = 0
        pending = bytearray()
        for piece in _STREAMS[self.compression](blocks):
            if done < rows:
                pending += piece
            ready = min(len(pending) // row_bytes, rows - done)
            while ready and (len(pending) >= _BLOCK or done + ready == rows):
                band_rows = min(ready, max(1, _BLOCK // row_bytes))
                yield done, self._unpack(pending[: band_rows * row_bytes])
                del pending[: band_rows * row_bytes]
                done += band_rows
                ready -= band_rows

    def _unpack(self, data: bytearray) -> NDArray[Any]:
        native = self.dtype.newbyteorder("=")
        if self.bits != 8 * native.itemsize:
            flat = imagecodecs.packints_decode(data, native, self.bits, runlen=self.columns * self.samples)
        elif self.predictor > PREDICTOR.HORIZONTAL:  # the floating-point predictor has its own byte order
            flat = np.frombuffer(data, native)
        else:
            flat = np.frombuffer(data, self.dtype)
        pixels = flat.astype(native, copy=False).reshape(-1, self.columns, self.samples)
        if self.predictor != PREDICTOR.NONE:
            pixels = tifffile.TIFF.UNPREDICTORS[self.predictor](pixels, axis=-2, out=pixels)
        return pixels


def strip_format(page: Any, file: File) -> StripFormat | None:
    """Return how to stream a page's strips, or None if they can only be decoded whole."""
    bits = page.bitspersample
    dtype = np.dtype(page.dtype)
    if page.is_tiled or page.is_subsampled or page.compression not in _STREAMS:
        return None
    if page.sampleformat == SAMPLEFORMAT.COMPLEXINT:
        return None
    if not isinstance(bits, int) or (dtype.kind == "f" and bits != 8 * dtype.itemsize):
        return None
    reversed_bits = page.fillorder == FILLORDER.LSB2MSB
    if page.compression == COMPRESSION.LZW:
        start_of_clear_code = b"\x01" if reversed_bits else b"\x80"
        if file.read(page.dataoffsets[0], 1) != start_of_clear_code:
            return None  # the LZW of before TIFF 6
    columns, samples = page.shaped[3:]
    return StripFormat(
        compression=int(page.compression),
        predictor=int(page.predictor),
        reversed_bits=reversed_bits,
        bits=bits,
        dtype=dtype.newbyteorder(page.parent.byteorder),
        columns=columns,
        samples=samples,
    )
