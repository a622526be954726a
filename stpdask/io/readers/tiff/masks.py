"""A mask page, or GDAL's .msk file, as the mask of an image. Arrays have the axes of `Segments`.

A mask is no band: what it hides is a hole. One that hides nothing is ignored, unless it has more than 2**28
pixels, which would take too long to check.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.sidecars import find_sidecar
from stpdask.io.readers.stored import Box, Stored, Wrapper, extent
from stpdask.io.readers.tiff.segments import Segments
from stpdask.io.readers.tiff.series import Choice, chosen

_BAND_SAMPLES = 1 << 22
"""About so many samples of a mask are checked at once. More would save reads, and cost memory."""
_LARGEST_BAND = 1 << 25
_LARGEST_CHECKED = 1 << 28
"""A mask of more samples, or with larger bands, is kept unchecked, so that opening stays quick and small."""


class Masked(Wrapper):
    """An image with a mask, in which 0 hides. The mask has one sample, or as many as the image."""

    def __init__(self, inner: Stored, mask: Stored) -> None:
        super().__init__(inner)
        self._mask = mask
        self.locations = tuple(dict.fromkeys([*inner.locations, *mask.locations]))
        shared = math.prod(mask.shape[:-3]) == mask.shape[-1] == 1
        self.metadata = inner.metadata.with_holes(masked=True, shared_mask=shared)
        self.notes += ("its mask marks missing pixels",)

    def read(self, box: Box) -> NDArray[np.generic]:
        return self.inner.read(box)

    def mask(self, box: Box) -> NDArray[np.bool_]:
        planes, samples = self._mask.shape[-5], self._mask.shape[-1]
        # One may have planes where the other has interleaved samples.
        crossed = planes * samples > 1 and planes != self.shape[-5]
        parts = list(box)
        if planes * samples == 1:
            parts[-5] = parts[-1] = slice(0, 1)
        elif crossed:
            parts[-5], parts[-1] = box[-1], box[-5]
        hidden = self._mask.read(tuple(parts)) == 0
        if crossed:
            hidden = hidden.swapaxes(-5, -1)
        return np.broadcast_to(hidden, extent(box))

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} {self._mask.fingerprint()}"

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory(shape) + self._mask.work_memory(shape) + 2 * math.prod(shape)


def with_mask(image: Stored, settings: ReadSettings, choice: Choice) -> Stored:
    """Return the image with its mask pages or its .msk file applied, if it has one that hides anything."""
    lead = image.shape[:-5]
    if choice.mask:
        mask = Segments(choice.file, settings, choice, lead, mask=True)
    elif choice.base.keyframe.offset == choice.tiff.pages.first.offset and (side := _mask_file(choice.file)):
        own = ReadSettings(level=settings.level)
        with chosen(side, own) as beside:
            mask = Segments(side, own, beside, (), mask=False)
    else:
        return image
    samples = mask.shape[-5] * mask.shape[-1]
    same = (*mask.shape[:-5], *mask.shape[-4:-1]) == (*lead, *image.shape[-4:-1])
    if not same or samples not in (1, image.shape[-5] * image.shape[-1]):
        raise InputError(
            f"{mask.name}: the mask does not have the shape of the image; mend it, or move it away"
        )
    if not _hides_nothing(mask):
        return Masked(image, mask)
    image.notes += ("its mask hides nothing, and is ignored",)
    return image


def _mask_file(file: File) -> File | None:
    if file.remote:  # each name that is tried on a server costs a request
        return find_sidecar(file, ".msk")
    return find_sidecar(file, ".msk", ".MSK")


def _hides_nothing(mask: Stored) -> bool:
    """Return whether a mask has no zero. Say False where finding out would take long, or much memory."""
    rows, columns, samples = mask.shape[-3:]
    chunk_rows = mask.chunks[-3]
    step = chunk_rows * max(1, _BAND_SAMPLES // (columns * samples) // chunk_rows)
    if math.prod(mask.shape) > _LARGEST_CHECKED or min(step, rows) * columns * samples > _LARGEST_BAND:
        return False
    for page in np.ndindex(mask.shape[:-3]):
        one_page = [slice(index, index + 1) for index in page]
        for top in range(0, rows, step):
            band = slice(top, min(top + step, rows)), slice(0, columns), slice(0, samples)
            if not mask.read((*one_page, *band)).all():
                return False
    return True
