"""Which holes are too large to fill, and holes like them for testing a fill."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

SCATTERED_SHARE = 0.02
"""The share of known samples that is held out: enough for a mean, and too few to make the fill harder."""
SHAPED_SHARE = 0.1
"""The share where whole holes are held out. It is larger, as the samples of one hole tell much the same."""
CLUSTERED = 0.3
"""A correlation of neighbours that holes drawn one by one do not reach."""
ENOUGH, _MOVES = 200, 32
"""Few gaps are moved up to `_MOVES` times, to hold out `ENOUGH` samples for an error that is not chance."""

Mask = NDArray[np.bool_]


def too_large(holes: Mask, side: int) -> Mask:
    """Return the parts of holes that an empty square of this odd side covers, in each slice.

    The square's centre is inside the tile; what lies outside counts as empty.

    >>> too_large(np.array([0, 1, 1, 0, 1, 1, 1, 0], bool).reshape(1, 8, 1), 3).ravel().astype(int)
    array([0, 0, 0, 0, 1, 1, 1, 0])
    """
    centres = ndimage.minimum_filter(holes, (side, side, 1), mode="constant", cval=True)
    if not centres.any():
        return centres
    return ndimage.maximum_filter(centres, (side, side, 1), mode="constant")


def hold_out(gaps: Mask, known: Mask, random: np.random.Generator) -> Mask:
    """Choose known samples that are about as hard to estimate as the gaps, and at most half of them.

    Lone samples are far easier than stripes, and than whole pixels, so the gaps' own shapes are moved onto
    known samples. Scattered gaps are imitated instead: moved, they would double in number.
    """
    if gaps.mean() > SCATTERED_SHARE and not (_clustered(gaps, 0) or _clustered(gaps, 1)):
        depth = 1 if _clustered(gaps, 2) else gaps.shape[2]
        return known & (random.random((*gaps.shape[:2], depth), np.float32) < SCATTERED_SHARE)
    held = np.zeros_like(known)
    count = np.count_nonzero(known)
    for _ in range(_MOVES):
        moved = known & np.roll(gaps, random.integers(gaps.shape[:2]), (0, 1))
        chance = SHAPED_SHARE * count / max(int(np.count_nonzero(moved)), 1)
        if chance < 1:  # too many: keep each whole hole with this chance
            labels, holes = ndimage.label(moved)
            moved &= (random.random(holes + 1) < chance)[labels]
        if np.count_nonzero(held | moved) <= count / 2:
            held |= moved
        if np.count_nonzero(held) >= min(ENOUGH, SCATTERED_SHARE * count):
            break
    return held


def _clustered(gaps: Mask, axis: int) -> bool:
    """Return whether the correlation of gaps with their neighbours along an axis is above CLUSTERED."""
    along = np.moveaxis(gaps, axis, 0)
    if len(along) <= 1:
        return False
    share = gaps.mean()
    covariance = (along[1:] & along[:-1]).mean() - share**2
    return bool(covariance > CLUSTERED * share * (1 - share))
