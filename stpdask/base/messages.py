"""Messages that name settings. A command shows them as flags, and a Python caller gets them as keywords.

Put a `Flag` into an f-string, and give that to an error, a warning or a `Message`. The flag travels in the
string between marks, as Python before 3.14 has no template strings, and becomes a value again there.
"""

from dataclasses import dataclass
from typing import Any, Self

_EDGE, _EQUALS = "\ufdd0", "\ufdd1"
"""Unicode sets these aside for a program's own use, so no name or path has them."""
_naming_flags = False


@dataclass(frozen=True)
class Flag:
    """A setting, by its keyword, and perhaps a value for it. That of a switch is True."""

    name: str
    value: Any = None

    def __format__(self, spec: str) -> str:
        """The spec is for the value."""
        if self.value is None:
            return f"{_EDGE}{self.name}{_EDGE}"
        value = _EQUALS if self.value is True else format(self.value, spec)
        return f"{_EDGE}{self.name}{_EQUALS}{value}{_EDGE}"

    @classmethod
    def from_marked(cls, text: str) -> Self:
        name, has_value, value = text.partition(_EQUALS)
        if not has_value:
            return cls(name)
        return cls(name, True if value == _EQUALS else value)

    def as_flag(self) -> str:
        flag = f"--{self.name.replace('_', '-')}"
        return f"{flag} {self.value}" if isinstance(self.value, str) else flag

    def as_keyword(self, quote: str) -> str:
        if self.value is None:
            return f"{quote}{self.name}{quote}"
        if self.value is True or _is_number(self.value):
            return f"{self.name}={self.value}"
        return f"{self.name}={self.value!r}"


class Message(str):
    """Plain text with flags, which keeps its parts. An f-string would lose them, so give it as a piece.

    >>> advice = Message(f"use {Flag('overwrite', True)}, {Flag('psnr', 40.0):g} or no {Flag('seed')}")
    >>> Message("a --seed 1.tif exists; ", advice)
    'a --seed 1.tif exists; use --overwrite, --psnr 40 or no --seed'
    >>> Message("a --seed 1.tif exists; ", advice).with_keywords()
    'a --seed 1.tif exists; use overwrite=True, psnr=40 or no `seed`'
    """

    parts: tuple[str | Flag, ...]

    def __new__(cls, *pieces: str | Flag) -> Self:
        parts = tuple(part for piece in pieces for part in _parts_of(piece))
        words = (part.as_flag() if isinstance(part, Flag) else part for part in parts)
        message = super().__new__(cls, "".join(words))
        message.parts = parts
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts

    def with_keywords(self, quote: str = "`") -> str:
        """Return the text for Python. A keyword without a value stands between two `quote`."""
        return "".join(part.as_keyword(quote) if isinstance(part, Flag) else part for part in self.parts)

    def for_caller(self) -> str:
        """Return the text in the words of whoever started this process's work."""
        return str(self) if _naming_flags else self.with_keywords()


def name_flags() -> None:
    """Note that this process is a command."""
    global _naming_flags
    _naming_flags = True


def _parts_of(piece: str | Flag) -> list[str | Flag]:
    if isinstance(piece, Message):
        return list(piece.parts)
    if isinstance(piece, Flag):
        return [piece]
    parts: list[Any] = piece.split(_EDGE)
    parts[1::2] = map(Flag.from_marked, parts[1::2])
    return parts


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return not text.lstrip("+-").isalpha()  # Python has no literal for NaN or infinity
