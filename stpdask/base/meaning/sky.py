"""The world coordinates of a FITS header, after a crop or a downsampling.

Greisen and Calabretta (2002) put the pixel p at Σ CD[i, j] (p[j] - CRPIX[j]), where CD[i, j] may also be
given as CDELT[i] x PC[i, j]. So a cut of axis j moves CRPIX[j] and scales column j of the matrix. The
projection comes after that, and stays as it is.
"""

import re
from collections.abc import Mapping
from contextlib import suppress

from stpdask.base.meaning.cuts import Cut, Cuts

FITS_HEADER = "FITS header"
"""The part of a description that holds the cards, one to a line."""
_VALUE_AT, _CARD = 10, 80


class _Header:
    def __init__(self, text: str) -> None:
        self.cards = text.split("\n")
        self.numbers: dict[str, float] = {}
        for card in self.cards:
            if card[8:9] == "=":
                with suppress(ValueError):
                    self.numbers[card[:8].strip()] = float(card[9:].partition("/")[0].replace("D", "E"))

    def matches(self, pattern: str) -> list[re.Match[str]]:
        return [found for key in self.numbers if (found := re.fullmatch(pattern, key))]

    def set(self, key: str, value: float) -> None:
        """Give a card this value, and keep its comment. A new card goes last, but before END."""
        start = f"{key:<8}="
        card = f"{start} {repr(value).upper():>20}"
        at = next((at for at, old in enumerate(self.cards) if old.startswith(start)), None)
        if at is None:
            at = len(self.cards)
            if self.cards[-1].strip() == "END":
                at -= 1
            self.cards.insert(at, "")
        elif comment := self.cards[at][_VALUE_AT:].partition("/")[2].strip():
            card += f" / {comment}"
        self.cards[at] = card[:_CARD].ljust(_CARD)
        self.numbers[key] = value

    def scale(self, key: str, factor: float, default: float | None = None) -> None:
        if factor != 1 and (value := self.numbers.get(key, default)) is not None:
            self.set(key, float(value * factor))


def resampled_header(text: str, sides: Mapping[str, int], cuts: Cuts) -> str:
    """Return the header of what the cuts keep. `sides` has the array's axes in order; FITS counts backwards.

    >>> header = "NAXIS1  = 100\\nCRPIX1  = 51.5\\nCDELT1  = 0.5"
    >>> resampled_header(header, {"X": 100}, {"X": Cut(10, 90, 2)}).split()[2::3]
    ['40', '21.0', '1.0']
    """
    header = _Header(text)
    # The standard allows further descriptions, whose keywords end in a letter.
    versions = {found[2] for found in header.matches(r"(CRPIX|CRVAL|CDELT)\d+([A-Z]?)")}
    for number, (axis, side) in enumerate(reversed(list(sides.items())), 1):
        if axis not in cuts or header.numbers.get(f"NAXIS{number}") != side:
            continue
        cut = cuts[axis]
        if cut != Cut(0, side):
            header.set(f"NAXIS{number}", int(-((cut.start - cut.stop) // cut.factor)))
        if not cut.moves_nothing:
            for version in sorted(versions):
                _cut_linear_part(header, number, version, cut)
            _cut_other_solutions(header, number, cut)
    return "\n".join(header.cards)


def _cut_linear_part(header: _Header, number: int, version: str, cut: Cut) -> None:
    """Move the reference pixel of the axis `number`, and scale that column of the matrix."""
    key = f"CRPIX{number}{version}"
    header.set(key, cut.new_index(header.numbers.get(key, 0.0) - 1) + 1)  # FITS counts from 1
    has_pc, has_cd = (bool(header.matches(rf"{name}\d+_\d+{version}")) for name in ("PC", "CD"))
    for found in header.matches(rf"(PC|CD)(\d+)_0*{number}{version}"):
        header.scale(found[0], cut.factor)
    if not has_pc:
        default = None if has_cd else 1.0  # beside CD, a missing CDELT stays missing
        header.scale(f"CDELT{number}{version}", cut.factor, default)
    elif not header.matches(rf"PC0*{number}_0*{number}{version}"):
        header.scale(f"PC{number}_{number}{version}", cut.factor, 1.0)


def _cut_other_solutions(header: _Header, number: int, cut: Cut) -> None:
    """Follow the distortion polynomials of SIP, the plates of the Digitized Sky Survey, and IRAF's pixels."""
    if number > 2:
        return
    for found in header.matches(r"([AB])P?_(\d+)_(\d+)"):
        # A term is a length along its own axis, A or B, as a product of powers of both.
        power = int(found[1 + number])
        if found[1] == "AB"[number - 1]:
            power -= 1
        header.scale(found[0], cut.factor**power)
    if (corner := header.numbers.get(f"CNPIX{number}")) is not None:
        header.set(f"CNPIX{number}", (corner + cut.start) / cut.factor)
        header.scale(f"{'XY'[number - 1]}PIXELSZ", cut.factor)
    if (shift := header.numbers.get(f"LTV{number}")) is not None:
        header.set(f"LTV{number}", cut.new_index(shift - 1) + 1)
        header.scale(f"LTM{number}_{number}", 1 / cut.factor, 1.0)
