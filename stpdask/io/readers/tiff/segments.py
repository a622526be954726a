"""Pages read a tile or strip at a time, straight from the file."""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import ceil_div
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.raw import Raw
from stpdask.io.readers.files import REQUEST_BYTES, File, stamp
from stpdask.io.readers.stored import (
    Box,
    Cursor,
    Once,
    Stored,
    absurd,
    extent,
    failed_read,
    overlaps,
    truncated,
)
from stpdask.io.readers.tiff.decoders import Decoder, decoder_for
from stpdask.io.readers.tiff.series import Choice, chosen
from stpdask.io.readers.tiff.strips import STREAM_MEMORY, StripFormat, strip_format

LARGE_STRIP = 8 << 20
"""A larger strip is streamed where only part of it is wanted."""
MAX_SEGMENT = 1 << 40
"""A header that claims more bytes for one strip or tile is taken as damaged."""
_BEST_RATIO = {
    COMPRESSION.NONE: 1,
    COMPRESSION.LZW: 4096,
    COMPRESSION.ADOBE_DEFLATE: 1040,
    COMPRESSION.PACKBITS: 128,
    COMPRESSION.DEFLATE: 1040,
    COMPRESSION.LZMA: 8192,
    COMPRESSION.ZSTD: 1 << 16,
}
"""No data shrinks more than this under each compression."""


class Page(NamedTuple):
    file: File
    offsets: NDArray[np.int64]
    counts: NDArray[np.int64]
    decode: Decoder


def _tabulate(file: File, pages: list[Any]) -> list[Page]:
    """Return where each page's segments lie and how to decode them, for use after the TIFF is closed."""
    if missing := sum(page is None for page in pages):
        cure = "are all its files in this folder, under their own names?"
        if file.remote:
            cure = "download all its files"
        raise InputError(f"{file.name} lacks {missing} of the {len(pages)} planes that it describes; {cure}")
    files: dict[str, File] = {}
    table = []
    for page in pages:
        path = file.location if file.remote else page.parent.filehandle.path
        if path not in files:
            files[path] = File(path)
        offsets = np.array(page.dataoffsets, np.int64)
        counts = np.array(page.databytecounts, np.int64)
        table.append(Page(files[path], offsets, counts, decoder_for(page)))
    file.note_found(files)
    return table


class Segments(Stored):
    """The samples of a TIFF's pages, read by segments: its tiles or strips.

    The axes are any that number the pages, then planes, depth, rows, columns and interleaved samples.
    """

    advice = "rewrite it with tiles"
    threaded = True

    def __init__(
        self, file: File, settings: ReadSettings, choice: Choice, lead: tuple[int, ...], mask: bool
    ) -> None:
        self._file = choice.named
        self._settings = settings
        self._mask = mask
        pages = self._pages_of(choice)
        table = _tabulate(file, pages)
        key = next(page.keyframe for page in pages)
        self._table = Once(table)
        self._cursor = Cursor()
        self.name = file.name
        self.shape = (*lead, *key.shaped)
        self.dtype = np.dtype(key.dtype)
        self.locations = tuple(dict.fromkeys([file.location, *(page.file.location for page in table)]))
        _, _, rows, columns, samples = key.shaped
        if key.is_tiled:
            self._segment = (1, key.tiledepth, key.tilelength, key.tilewidth, samples)
        else:
            self._segment = (1, 1, min(key.rowsperstrip, rows), columns, samples)
        self._counts = tuple(map(ceil_div, key.shaped, self._segment))
        self.fill: Any = 0
        """What a segment that was never written holds."""
        alike = all(page.keyframe.hash == key.hash for page in pages)
        self._check(table, key, alike)
        self.chunks = (*(1 for _ in lead), *self._segment)
        self._strips: StripFormat | None = None
        self._raw_dtype = None
        if alike and key.is_final and all(map(_in_one_run, table)):
            self._raw_dtype = self.dtype.newbyteorder(key.parent.byteorder)
            self.chunks = (*(1 for _ in lead), *self._raw(table[0]).chunks)
        elif alike and self.bytes_of(self._segment) > LARGE_STRIP:
            self._strips = strip_format(key, table[0].file)
            if self._strips:
                self.stream = (*self.chunks[:-3], 1, columns, samples)

    def _check(self, table: list[Page], key: Any, alike: bool) -> None:
        """Refuse a file that is cut short, or whose header claims more than its bytes can hold."""
        if self.bytes_of(self._segment) > MAX_SEGMENT:
            raise absurd(self.name, self._segment[2:], "in one strip or tile, past the limit of 1 TiB")
        if len(table) != (pages := math.prod(self.shape[:-5])):
            raise truncated(self.name, f"it has {len(table)} pages, and its description promises {pages}")
        sizes = {file: file.size() for file in {page.file for page in table}}
        for page in table:
            if min(len(page.offsets), len(page.counts)) < math.prod(self._counts):
                raise absurd(
                    page.file.name, key.shape, f"but it lists only {len(page.offsets)} strips or tiles"
                )
            end = int((page.offsets + page.counts).max())
            if end > sizes[page.file] or page.counts.min() < 0:
                raise truncated(
                    page.file.name, f"it has {sizes[page.file]} bytes, and its pixels end at {end}"
                )
        samples = math.prod(map(min, self._segment, key.shaped))
        least = samples * int(np.min(key.bitspersample)) // 8
        largest = max(int(page.counts.max()) for page in table)
        ratio = _BEST_RATIO.get(key.compression)
        if alike and ratio and 0 < largest * ratio < least // 2:
            raise absurd(self.name, key.shape, f"which strips or tiles of {largest} bytes cannot hold")

    def _pages_of(self, choice: Choice) -> list[Any]:
        return choice.mask if self._mask else choice.pages

    def _reopen(self) -> list[Page]:
        with chosen(self._file, self._settings) as choice:
            pages = self._pages_of(choice)
            table = _tabulate(self._file, pages)
            if (len(pages), *pages[0].keyframe.shaped) != (math.prod(self.shape[:-5]), *self.shape[-5:]):
                raise InputError(f"{self.name} changed while it was being read")
            return table

    def _raw(self, page: Page) -> Raw:
        assert self._raw_dtype is not None
        return Raw(page.file, int(page.offsets[0]), self.shape[-5:], self._raw_dtype)

    def fingerprint(self) -> str:
        return stamp(self.locations)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        fetching = 3 * REQUEST_BYTES if self._file.remote else 0
        if self._raw_dtype is not None:
            return fetching + (2 << 20) + self.bytes_of(shape[-5:])
        if self._strips and shape[-3] < self._segment[2]:
            return fetching + STREAM_MEMORY + 4 * self.bytes_of(self._segment[3:])
        # The compressed bytes, the decoded ones, and a copy to undo a predictor; the result may be that copy.
        copies = 2 if tuple(shape) == self.chunks else 3
        return fetching + copies * self.bytes_of(self._segment)

    def read(self, box: Box) -> NDArray[Any]:
        table = self._table.get(self._reopen)
        shape = extent(box)
        pages = [table[number] for number in self._page_numbers(box)]
        if len(pages) == 1:
            return self._read_page(pages[0], box[-5:], None).reshape(shape)
        out = np.empty((len(pages), *shape[-5:]), self.dtype)
        for place, page in enumerate(pages):
            self._read_page(page, box[-5:], out[place])
        return out.reshape(shape)

    def _page_numbers(self, box: Box) -> list[int]:
        """Return the numbers of the pages in a box, in C order."""
        numbers = [0]
        for part, side in zip(box[:-5], self.shape, strict=False):
            numbers = [number * side + index for number in numbers for index in range(part.start, part.stop)]
        return numbers

    def _read_page(self, page: Page, box: Box, out: NDArray[Any] | None) -> NDArray[Any]:
        """Return a box of one page, and put it into `out` if that is given."""
        try:
            if self._raw_dtype is None:
                return self._read_segments(page, box, out)
            pixels = self._raw(page).read(box)
            if out is not None:
                out[...] = pixels
            return pixels
        except Exception as error:
            raise failed_read(page.file.name, error) from None

    def _read_segments(self, page: Page, box: Box, out: NDArray[Any] | None) -> NDArray[Any]:
        """Decode the segments that a box touches. Without `out`, a box within one is a view of it."""
        _, deep, down, across, _ = self._counts
        segment_rows = self._segment[2]
        shape = extent(box)
        wanted = []  # the segments to decode whole, whose bytes are fetched together
        # Along each axis, an overlap is the segment's number, the range in it, and the range in the box.
        for plane, z, y, x in itertools.product(*map(overlaps, box[:4], self._segment)):
            index = ((plane[0] * deep + z[0]) * down + y[0]) * across + x[0]
            inside = (z[1], y[1], x[1], box[4])
            place = (plane[2].start, z[2], y[2], x[2])
            written = page.offsets[index] and page.counts[index]
            rows = min(segment_rows, self.shape[-3] - y[0] * segment_rows)
            is_streamed = self._strips and y[1].stop - y[1].start < rows
            if written and not is_streamed:
                wanted.append((index, inside, place))
                continue
            if out is None:
                out = np.empty(shape, self.dtype)
            if self._strips and written:
                span = (page.file, int(page.offsets[index]), int(page.counts[index]))
                decode = partial(self._strips.rows, *span, rows)
                self._cursor.fill(out[place][0], inside[1:], rows, decode, span)
            else:
                out[place] = self.fill
        indices = [index for index, _, _ in wanted]
        bodies = page.file.ranges(page.offsets[indices].tolist(), page.counts[indices].tolist())
        for body, (index, inside, place) in zip(bodies, wanted, strict=True):
            pixels = page.decode(body, index)[inside]
            if out is None:
                if len(wanted) == 1:
                    return pixels.astype(self.dtype, copy=False).reshape(shape)
                out = np.empty(shape, self.dtype)
            out[place] = pixels.reshape(out[place].shape)
        assert out is not None
        return out


def _in_one_run(page: Page) -> bool:
    """Return whether each of a page's segments starts where the one before it ends."""
    return bool(page.offsets[0] and (page.offsets[1:] == (page.offsets + page.counts)[:-1]).all())
