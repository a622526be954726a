"""Units of pixel size and time, under OME-Zarr's names."""

from typing import Any

# Name: symbol in OME-XML, and metres.
LENGTHS = {
    "femtometer": ("fm", 1e-15),
    "picometer": ("pm", 1e-12),
    "angstrom": ("Å", 1e-10),
    "nanometer": ("nm", 1e-9),
    "micrometer": ("µm", 1e-6),
    "millimeter": ("mm", 1e-3),
    "centimeter": ("cm", 1e-2),
    "decimeter": ("dm", 1e-1),
    "meter": ("m", 1.0),
    "hectometer": ("hm", 1e2),
    "kilometer": ("km", 1e3),
    "megameter": ("Mm", 1e6),
    "inch": ("in", 0.0254),
    "foot": ("ft", 0.3048),
    "yard": ("yd", 0.9144),
    "mile": ("mi", 1609.344),
    "parsec": ("pc", 3.0856775814913673e16),
}
TIMES = {
    "femtosecond": "fs",
    "picosecond": "ps",
    "nanosecond": "ns",
    "microsecond": "µs",
    "millisecond": "ms",
    "centisecond": "cs",
    "decisecond": "ds",
    "second": "s",
    "kilosecond": "ks",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
SYMBOLS = {name: symbol for name, (symbol, _) in LENGTHS.items()} | TIMES
_OTHER_SPELLINGS = {
    "angstrom": "å",
    "micrometer": "μm um micron \\u00b5m",
    "inch": "inches",
    "foot": "feet",
    "microsecond": "μs us",
    "millisecond": "msec",
    "second": "sec",
    "hour": "hr",
}
_NAMES = {
    word: name
    for name, symbol in SYMBOLS.items()
    for word in (name, name.replace("meter", "metre"), symbol, *_OTHER_SPELLINGS.get(name, "").split())
}


def unit_name(word: Any) -> str | None:
    """Return OME-Zarr's name for a unit of length or time, or None for any other word.

    >>> unit_name("µm"), unit_name("Metres"), unit_name("Mm"), unit_name("MM"), unit_name("pixel")
    ('micrometer', 'meter', 'megameter', 'millimeter', None)
    """
    word = str(word).strip()
    spellings = [word, word.lower()]
    if len(word) > 3:  # a word may be a plural, but the s of a symbol is for seconds
        spellings.append(word.lower().removesuffix("s"))
    for spelling in spellings:
        if spelling in _NAMES:
            return _NAMES[spelling]
    return None
