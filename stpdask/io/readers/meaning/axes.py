"""Naming an array's axes: --axes, else the file's labels, else rows x columns x slices."""

from collections.abc import Sequence

from stpdask.base.errors import InputError
from stpdask.base.raster import Metadata
from stpdask.io.readers.stored import Stored, sides_of

_SPARE = "QIZTCABDEFGHJKLMNOPRUVWS"
_NAMES = {
    "Y": "y lat latitude row rows height northing",
    "X": "x lon long longitude col cols column columns width easting",
    "Z": "z depth level plane slice",
    "T": "t time frame frames",
    "C": "c channel channels band bands wavelength",
    "S": "s sample samples rgb rgba",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}


def distinct(letters: Sequence[str]) -> str:
    """These letters, with a spare one for each that is blank or used again later."""
    spare = (letter for letter in _SPARE if letter not in letters)
    return "".join(
        letter if "A" <= letter <= "Z" and letter not in letters[index + 1 :] else next(spare)
        for index, letter in enumerate(letters)
    )


def from_names(names: Sequence[object]) -> str | None:
    """Letters for dimension names. None unless rows and columns are among them.

    >>> from_names(["time", "member", "lat", "lon"]), from_names(["dim_0", "dim_1"])
    ('TQYX', None)
    """
    words = [str(name).lower() for name in names]
    letters = [_LETTERS.get(word, word.upper() if len(word) == 1 else "") for word in words]
    return distinct(letters) if letters.count("Y") == letters.count("X") == 1 else None


def unlabelled(dimensions: int) -> str:
    return "YX" if dimensions == 2 else f"YX{_SPARE[: dimensions - 3]}S"


def label(stored: Stored, wanted: str | None) -> tuple[str, Metadata, tuple[str, ...]]:
    """The axes, the metadata under those names, and a note if they are a guess."""
    dimensions, metadata = len(stored.shape), stored.metadata
    if wanted is None:
        axes = stored.axes or unlabelled(dimensions)
        guess = stored.guess
        if stored.axes is None and dimensions > 2:
            guess = "its axes have no labels, so the first two are taken as rows and columns"
        other = f"{'TCZ'[5 - dimensions :]}YX" if 2 < dimensions < 6 and axes.startswith("YX") else ""
        example = f" (--axes {other} if frames come first)" if other else ""
        return axes, metadata, (f"{guess}; --axes says otherwise{example}",) if guess else ()
    if len(wanted) != dimensions:
        sides = sides_of(stored.shape)
        raise InputError(
            f"--axes {wanted} names {len(wanted)} axes, and {stored.name} has {dimensions}: {sides}"
        )
    if stored.axes:
        renamed = dict(zip(stored.axes, wanted, strict=True))
        metadata = metadata.renamed(renamed)
        if renamed.get("S") != ("S" if "S" in wanted + stored.axes else None):
            metadata = metadata.with_colour(model=None, alpha=None, icc=None)
        if renamed.get("C", "C") not in "CS":
            metadata = metadata.of_channels(slice(0))
        if (renamed["Y"], renamed["X"]) != ("Y", "X"):
            metadata = metadata.with_bands(each=())
    return wanted, metadata, ()
