"""A check of the sizes in a FITS file's headers, which astropy believes: it loops on a negative one."""

import math
import re
from typing import IO

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import truncated
from stpdask.io.readers.unpacked import Unpacked

BLOCK, CARD = 2880, 80
MAX_HEADER_BYTES = 64 << 20
MAX_COUNT = 999
"""The most axes, and the most columns of a table, that the FITS Standard allows."""
_SIZE = re.compile(rb"(Z?BITPIX|Z?NAXIS\d*|ZTILE\d+|[PG]COUNT|TFIELDS|THEAP) *=([^/]*)")
_BITS = (8, 16, 32, 64, -32, -64)


def count_whole_units(file: File) -> int:
    """Return how many headers the file has. Raise an InputError if one is not sound, or its data are cut."""
    # The length of a packed file is not known. Its reader finds out that it is cut.
    size = 2**62 if isinstance(file, Unpacked) else file.size()
    count = place = 0
    with file.open() as handle:
        while place < size and _begins_header(block := handle.read(BLOCK)):
            sizes, has_groups = _read_header(file, handle, block)
            length = _data_bytes(file, sizes, has_groups)
            # Some writers leave out the last padding.
            end = handle.tell() + length
            if end > size:
                raise truncated(file.name, f"it has {file.size()} bytes, and its headers need {end}")
            place = handle.seek(min(end + -length % BLOCK, size))
            count += 1
    return count


def _begins_header(block: bytes) -> bool:
    """Return whether a block begins a header, since other bytes may follow the last extension."""
    return block.startswith((b"SIMPLE", b"XTENSION")) or block[CARD:].startswith(b"BITPIX  =")


def _read_header(file: File, handle: IO[bytes], block: bytes) -> tuple[dict[str, int], bool]:
    """Return the cards that state a size, and whether the data are random groups."""
    sizes: dict[str, int] = {}
    has_groups = False
    for _ in range(MAX_HEADER_BYTES // BLOCK):
        if len(block) < BLOCK:
            raise truncated(file.name, "it ends within a header")
        for card in (block[start : start + CARD] for start in range(0, BLOCK, CARD)):
            if re.match(rb"END(?![\w-])", card):
                return sizes, has_groups
            has_groups = has_groups or bool(re.match(rb"GROUPS *= *T", card))
            if found := _SIZE.match(card.upper()):
                key = found[1].decode()
                sizes.setdefault(key, _checked(file, key, found[2].decode("latin-1").strip()))
        block = handle.read(BLOCK)
    raise InputError(f"{file.name} has a header of more than {MAX_HEADER_BYTES} bytes, or one without an end")


def _checked(file: File, key: str, text: str) -> int:
    if re.fullmatch(r"[+-]?\d+", text) and _is_allowed(key, int(text)):
        return int(text)
    raise truncated(file.name, f"its header has {key} = {text!r}")


def _is_allowed(key: str, value: int) -> bool:
    if key.endswith("BITPIX"):
        return value in _BITS
    if key.endswith(("NAXIS", "TFIELDS")):
        return 0 <= value <= MAX_COUNT
    if key.startswith("ZTILE"):
        return value >= 1
    return value >= 0


def _data_bytes(file: File, sizes: dict[str, int], has_groups: bool) -> int:
    try:
        sides = [sizes[f"NAXIS{axis + 1}"] for axis in range(sizes["NAXIS"])]
        sample = abs(sizes["BITPIX"]) // 8
    except KeyError as key:
        raise truncated(file.name, f"a header lacks {key}") from None
    if not sides:
        return 0
    if has_groups:  # NAXIS1 is then 0, and stands for no axis
        sides = sides[1:]
    samples = math.prod(sides)
    return sample * sizes.get("GCOUNT", 1) * (sizes.get("PCOUNT", 0) + samples)
