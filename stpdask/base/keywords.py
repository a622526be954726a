"""Messages are written with flags. A Python caller reads them with the keywords of the same names."""

import re

_FLAG = re.compile(
    r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?=[,;:.)]*(?:\s|$))"
    r"(?: (?!--)([\d,]*\.\.\.|[^\s(]\S*?)(?=[,;:.)]*(?:\s|$)))?"
)
_NUMBER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
_METAVARS: dict[str, str | None] = {}
_naming_flags = False


def declare(name: str, metavar: str | None) -> None:
    """Make a setting known by the word that stands for its value in `--help`. A switch has none."""
    _METAVARS[name] = metavar


def name_flags() -> None:
    """This process is a command, so its messages stay as they were written."""
    global _naming_flags
    _naming_flags = True


def for_caller(message: str) -> str:
    """An error or a warning, in the words of whoever started this process's work."""
    return message if _naming_flags else with_keywords(message)


def with_keywords(message: str) -> str:
    """Only stpdask's own flags change, so a scheduler's complaint or a file's name stays as it is.

    >>> import stpdask.base.settings
    >>> with_keywords("a --b.tif exists; use --overwrite, --max-error 0.1, --solver auto or fewer --workers")
    "a --b.tif exists; use overwrite=True, max_error=0.1, solver='auto' or fewer `workers`"
    """
    return _FLAG.sub(_keyword, message) if "--" in message else message


def _keyword(found: re.Match[str]) -> str:
    name, word = found[1].replace("-", "_"), found[2]
    if name not in _METAVARS:
        return found[0]
    metavar, rest = _METAVARS[name], f" {word}" if word else ""
    if metavar is None:
        return f"{name}=True{rest}"
    # A plain word goes on with the sentence, unless it is a choice, or the value that an error is about.
    plain = not word or (word.isalpha() and word.islower() and not found.string.startswith(":", found.end()))
    if plain and word not in ("none", "auto", "full", *metavar.split("|")):
        return f"`{name}`{rest}"
    return f"{name}={word if _NUMBER.fullmatch(word) else repr(word)}"
