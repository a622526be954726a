"""A mask page, or GDAL's .msk file, as the mask of an image. Arrays have the axes of `Segments`."""

import math

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.meaning.sidecars import find_sidecar
from stpdask.io.readers.stored import Box, Stored, Wrapper, extent
from stpdask.io.readers.tiff.segments import Segments
from stpdask.io.readers.tiff.series import Choice, chosen


class Masked(Wrapper):
    """The mask has one sample, or as many as the image. 0 hides."""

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
        parts, crossed = list(box), planes * samples > 1 and planes != self.shape[-5]
        if planes * samples == 1:
            parts[-5] = parts[-1] = slice(0, 1)
        elif crossed:  # one has planes, the other interleaved samples
            parts[-5], parts[-1] = box[-1], box[-5]
        hidden = self._mask.read(tuple(parts)) == 0
        return np.broadcast_to(hidden.swapaxes(-5, -1) if crossed else hidden, extent(box))

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} {self._mask.fingerprint()}"

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory(shape) + self._mask.work_memory(shape) + 2 * math.prod(shape)


def with_mask(image: Stored, settings: ReadSettings, choice: Choice) -> Stored:
    lead = image.shape[:-5]
    if choice.mask:
        mask = Segments(choice.file, settings, choice, lead, mask=True)
    elif choice.base.keyframe.offset == choice.tiff.pages.first.offset and (
        side := find_sidecar(choice.file, ".msk", *[".MSK"] * (not choice.file.remote))
    ):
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


def _hides_nothing(mask: Stored) -> bool:
    """False also where finding out would take long, or much memory."""
    rows, columns, samples = mask.shape[-3:]
    step = max(mask.chunks[-3], (1 << 22) // (columns * samples) // mask.chunks[-3] * mask.chunks[-3])
    if math.prod(mask.shape) > 1 << 28 or min(step, rows) * columns * samples > 1 << 25:
        return False
    for page in np.ndindex(mask.shape[:-3]):
        for top in range(0, rows, step):
            band = slice(top, min(top + step, rows)), slice(0, columns), slice(0, samples)
            if not mask.read((*(slice(index, index + 1) for index in page), *band)).all():
                return False
    return True
