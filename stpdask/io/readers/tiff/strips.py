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

from stpdask.io.readers.files import File

STREAM_MEMORY = 32 << 20
_BLOCK = 1 << 20
_CLEAR, _END = 256, 257
_WIDTHS = np.repeat([9, 10, 11, 12], [254, 512, 1024, 3330])
"""The bits of each LZW code after a clear code, whatever the data."""
_ENDS = np.cumsum(_WIDTHS)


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
    """Cut between packets, and let the library decode them."""
    data = b""
    for block in blocks:
        data += block
        start = end = 0
        while end < len(data):
            header = data[end]
            after = end + (header + 2 if header < 128 else 1 if header == 128 else 2)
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
    """The codes from one clear code to the next are a stream of their own, which the library decodes."""
    data, bit, reach = b"", 0, int(_ENDS[-1]) // 8 + 8
    while True:
        while len(data) - bit // 8 < reach and (block := next(blocks, b"")):
            data, bit = data[bit // 8 :] + block, bit % 8
        # Read so that a 9-bit clear code precedes the run: the last bits of a wider one are just that.
        window = np.frombuffer(data[bit // 8 : bit // 8 + reach] + bytes(4), np.uint8)
        words = np.ndarray(len(window) - 3, ">u4", window, strides=1)
        count = int(np.searchsorted(_ENDS, (len(window) - 4) * 8 - bit % 8 - 9, "right"))
        starts = bit % 8 + 9 + _ENDS[:count] - _WIDTHS[:count]
        codes = words[starts >> 3] >> (32 - _WIDTHS[:count] - (starts & 7)) & (1 << _WIDTHS[:count]) - 1
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END))
        last = int(stops[0]) if len(stops) else count - 1
        if last < 0:
            return
        run = (words[: (9 + int(_ENDS[last]) + 7) // 8] >> (24 - bit % 8)).astype(np.uint8)
        if last or not len(stops):
            yield bytes(imagecodecs.lzw_decode(run.tobytes()))
        if codes[last] != _CLEAR:
            return
        bit += int(_ENDS[last])


_STREAMS: dict[int, Callable[[Iterator[bytes]], Iterator[bytes]]] = {
    1: iter,
    5: _unlzw,
    8: _inflate,
    32773: _unpack_bits,
    32946: _inflate,
    34925: partial(_drain, lzma.LZMADecompressor),
}
with suppress(ImportError):  # without it, such a strip is decoded whole
    _zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    _STREAMS[50000] = partial(_drain, _zstd.ZstdDecompressor)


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
        """The first row's number and rows x columns x samples, in order."""
        starts = range(offset, offset + count, _BLOCK)
        blocks = (next(file.ranges([start], [min(_BLOCK, offset + count - start)])) for start in starts)
        if self.reversed_bits:
            blocks = (bytes(imagecodecs.bitorder_decode(block)) for block in blocks)
        row_bytes, done, pending = (self.columns * self.samples * self.bits + 7) // 8, 0, bytearray()
        for piece in _STREAMS[self.compression](blocks):
            pending += piece if done < rows else b""
            ready = min(len(pending) // row_bytes, rows - done)
            while ready and (len(pending) >= _BLOCK or done + ready == rows):
                some = min(ready, max(1, _BLOCK // row_bytes))
                yield done, self._unpack(pending[: some * row_bytes])
                del pending[: some * row_bytes]
                done, ready = done + some, ready - some

    def _unpack(self, data: bytearray) -> NDArray[Any]:
        native = self.dtype.newbyteorder("=")
        if self.bits == 8 * native.itemsize:
            # The floating-point predictor has its own byte order.
            flat = np.frombuffer(data, native if self.predictor > 2 else self.dtype)
        else:
            flat = imagecodecs.packints_decode(data, native, self.bits, runlen=self.columns * self.samples)
        pixels = flat.astype(native, copy=False).reshape(-1, self.columns, self.samples)
        if self.predictor != 1:
            pixels = tifffile.TIFF.UNPREDICTORS[self.predictor](pixels, axis=-2, out=pixels)
        return pixels


def strip_format(page: Any, file: File) -> StripFormat | None:
    """None if the page's strips can only be decoded whole."""
    bits, dtype = page.bitspersample, np.dtype(page.dtype)
    if page.is_tiled or page.is_subsampled or page.compression not in _STREAMS or page.sampleformat == 5:
        return None
    if not isinstance(bits, int) or (dtype.kind == "f" and bits != 8 * dtype.itemsize):
        return None
    if page.compression == 5 and file.read(page.dataoffsets[0], 1) != (
        b"\x01" if page.fillorder == 2 else b"\x80"
    ):
        return None  # the LZW of before TIFF 6
    return StripFormat(
        int(page.compression),
        int(page.predictor),
        page.fillorder == 2,
        bits,
        dtype.newbyteorder(page.parent.byteorder),
        *page.shaped[3:],
    )
