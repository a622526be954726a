"""Naming an array's axes: --axes, else the file's labels, else rows x columns x slices."""

from collections.abc import Sequence

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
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
    """Return these letters, with a spare one for each that is blank or used again later."""
    spare = (letter for letter in _SPARE if letter not in letters)
    axes = ""
    for index, letter in enumerate(letters):
        if "A" <= letter <= "Z" and letter not in letters[index + 1 :]:
            axes += letter
        else:
            axes += next(spare)
    return axes


def from_names(names: Sequence[object]) -> str | None:
    """Return the letters for dimension names, or None unless rows and columns are among them.

    >>> from_names(["time", "member", "lat", "lon"]), from_names(["dim_0", "dim_1"])
    ('TQYX', None)
    """
    letters = [_letter_of(str(name).lower()) for name in names]
    if letters.count("Y") == letters.count("X") == 1:
        return distinct(letters)
    return None


def _letter_of(word: str) -> str:
    if word in _LETTERS:
        return _LETTERS[word]
    if len(word) == 1:
        return word.upper()
    return ""


def unlabelled(dimensions: int) -> str:
    """Return the axes of an array that has no labels: rows and columns first, and samples last."""
    if dimensions == 2:
        return "YX"
    return f"YX{_SPARE[: dimensions - 3]}S"


def label(stored: Stored, wanted: str | None) -> tuple[str, Metadata, tuple[str, ...]]:
    """Return the axes, the metadata under those names, and a note if they are a guess."""
    dimensions = len(stored.shape)
    if wanted is None:
        axes = stored.axes or unlabelled(dimensions)
        return axes, stored.metadata, _guess_notes(stored, axes)
    if len(wanted) != dimensions:
        sides = sides_of(stored.shape)
        raise InputError(
            f"{Flag('axes', wanted)} names {len(wanted)} axes, and {stored.name} has {dimensions}: {sides}"
        )
    if not stored.axes:
        return wanted, stored.metadata, ()
    return wanted, _relabelled(stored.metadata, stored.axes, wanted), ()


def _guess_notes(stored: Stored, axes: str) -> tuple[str, ...]:
    dimensions = len(stored.shape)
    guess = stored.guess
    if stored.axes is None and dimensions > 2:
        guess = "its axes have no labels, so the first two are taken as rows and columns"
    if not guess:
        return ()
    note = f"{guess}; --axes says otherwise"
    if 2 < dimensions < 6 and axes.startswith("YX"):
        note += f" (--axes {'TCZYX'[-dimensions:]} if frames come first)"
    return (note,)


def _relabelled(metadata: Metadata, own: str, wanted: str) -> Metadata:
    """Return the metadata under new letters, without what described an axis that now has another role."""
    renamed = dict(zip(own, wanted, strict=True))
    metadata = metadata.renamed(renamed)
    has_samples = "S" in own or "S" in wanted
    if has_samples and renamed.get("S") != "S":
        metadata = metadata.with_colour(model=None, alpha=None, icc=None)
    if renamed.get("C", "C") not in "CS":
        metadata = metadata.of_channels(slice(0))
    if (renamed["Y"], renamed["X"]) != ("Y", "X"):
        metadata = metadata.with_bands(each=())
    return metadata
