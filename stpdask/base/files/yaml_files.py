"""YAML as people type and save it, read without running code and within fixed limits.

Only the parser's events are used. Plain scalars follow YAML 1.2, so ``1e-3`` is a number, and
``12:00:00`` and ``no`` stay text.
"""

import codecs
import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from stpdask.base.errors import InputError, cause_of
from stpdask.base.settings import Settings, parse, parse_one

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000
"""Counted with every alias expanded."""

Place = tuple[str | int, ...]
"""The keys and indices that lead to a value."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


@dataclass
class Document:
    name: str
    data: Any = None
    lines: dict[Place, int | str] = field(default_factory=dict)
    """Where each value came from: a line, or words such as '--set seed=1'."""

    def error(self, place: Place, message: str) -> InputError:
        """Return an error that points at the value, or at the nearest thing that holds it."""
        while place and place not in self.lines:
            place = place[:-1]
        if not place:
            return InputError(f"{self.name}: {message}")
        origin = self.lines[place]
        if isinstance(origin, int):
            origin = f"line {origin}"
        return InputError(f"{self.name}, {origin}: {message}")

    def mapping(self, place: Place, value: Any, keys: Iterable[str]) -> dict[str, Any]:
        """Return the value, if it is a mapping with no other keys. `max-error` is read as `max_error`."""
        keys = list(keys)
        if not isinstance(value, dict):
            what = _words_for(place)
            raise self.error(place, f"{what} must be a mapping with keys such as {', '.join(keys[:3])}")
        found = {}
        for key, item in value.items():
            name = key.replace("-", "_")
            if name not in keys:
                raise self.error((*place, key), f"unknown key '{key}'; {_hint(name, keys)}")
            if name in found:
                raise self.error((*place, key), f"duplicate key '{key}'")
            found[name] = item
            if (*place, key) in self.lines:
                self.lines[(*place, name)] = self.lines[(*place, key)]
        return found

    def truth(self, place: Place, value: Any) -> bool:
        if str(value).lower() not in _TRUTH:
            raise self.error(place, f"'{place[-1]}' must be true or false")
        return _TRUTH[str(value).lower()]

    def setting(self, place: Place, value: Any, group: type[Settings], name: str | None = None) -> Any:
        """Parse one value of a group of settings alone, so that an error can point at its line."""
        key = next(step for step in reversed(place) if isinstance(step, str))
        try:
            return parse_one(group, name or key, value)
        except ValueError as error:
            raise self.error(place, f"{key}: {str(value)[:60]}: {error}") from None

    def settings(self, place: Place, values: dict[str, Any], group: type[Settings]) -> Any:
        """Parse a whole group, for the rules that tie its values together. Errors name keys, not flags."""
        try:
            return parse(values, group)[0]
        except InputError as error:
            raise self.error(place, error.args[0].with_keywords(quote="")) from None


def _words_for(place: Place) -> str:
    """Return what a message calls the value at this place."""
    if not place:
        return "the file"
    if isinstance(place[-1], str):
        return f"'{place[-1]}'"
    return "an entry"


def _hint(unknown: str, keys: list[str]) -> str:
    nearest = difflib.get_close_matches(unknown.lower(), keys, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return f"known keys: {', '.join(keys)}"


def _encoding_of(raw: bytes) -> str:
    """Tell a file's encoding from its byte order mark, or from the zero byte that UTF-16 gives a letter."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1:2] == b"\0":
        return "utf-16-le"
    if raw[:1] == b"\0":
        return "utf-16-be"
    return "utf-8-sig"


def read_yaml(path: Path, is_text: Callable[[Place], bool] | None = None) -> Document:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {cause_of(error)}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a YAML file")
    try:
        text = raw.decode(_encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    return parse_yaml(text, str(path), is_text)


def parse_yaml(text: str, name: str, is_text: Callable[[Place], bool] | None = None) -> Document:
    """Parse the text of a file. Where `is_text` says so, a value such as 1.10 or true stays as typed."""
    document = Document(name)
    try:
        events = yaml.parse(
            text.lstrip("\ufeff").rstrip("\x1a\0"), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        )
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = _Builder(document, events, is_text).build(next(events), ())
                if value is None:
                    continue
                if document.data is not None:
                    raise _refusal(document, event, "a second document starts here; use one a file")
                document.data = value
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except yaml.YAMLError as error:
        raise InputError(f"{name}: not valid YAML: {cause_of(error)}") from None
    return document


def _syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> InputError:
    mark = error.problem_mark
    message = f"not valid YAML: {error.problem}"
    if not mark:
        return InputError(f"{name}: {message}")
    lines = text.splitlines()
    if mark.line < len(lines) and "\t" in lines[mark.line]:
        message += "; indent with spaces"
    return InputError(f"{name}, line {mark.line + 1}: {message}")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _refusal(document: Document, event: Any, message: str) -> InputError:
    return InputError(f"{document.name}, line {_line(event)}: {message}")


def _scalar(event: Any) -> Any:
    text: str = event.value
    if event.style or event.tag:
        return text
    text = text.strip()  # a no-break space, as pasted from a web page
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,30})", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?", text):
        return float(text)
    if re.fullmatch(r"[-+]?\.inf|\.nan", text, re.IGNORECASE):
        return float(text.replace(".", ""))
    return _WORDS.get(text.lower(), text)


class _Builder:
    """Builds a document's values from the parser's events, and keeps them within the limits."""

    def __init__(
        self, document: Document, events: Iterator[Any], is_text: Callable[[Place], bool] | None
    ) -> None:
        self.document = document
        self.events = events
        self.is_text = is_text
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        """Each anchor's value, how many values that holds, and how deep they nest."""
        self.count = self.deepest = 0

    def build(self, event: Any, place: Place) -> Any:
        self.document.lines.setdefault(place, _line(event))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _refusal(
                    self.document,
                    event,
                    f"*{event.anchor} names no earlier anchor; quote text that starts with *",
                )
            value, size, depth = self.anchors[event.anchor or ""]
            self._spend(event, size, len(place) + depth)
            return _copy(value)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise _refusal(self.document, event, f"tags such as {event.tag} are not allowed")
        # Measure this value's own size and depth, which every alias of it will be charged.
        count_before = self.count
        deepest_before = self.deepest
        self.deepest = 0
        self._spend(event, 1, len(place))
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
            if isinstance(value, int | float) and self.is_text and self.is_text(place):
                value = event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.build(item, (*place, index)) for index, item in enumerate(self._members())]
        else:
            value = self._mapping(place)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - count_before, self.deepest - len(place)
        self.deepest = max(deepest_before, self.deepest)
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, place: Place) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for event in self._members():
            if not isinstance(event, yaml.ScalarEvent):
                raise _refusal(self.document, event, "a key must be plain text")
            if (key := event.value.strip()) in found:
                first = self.document.lines[(*place, key)]
                raise _refusal(self.document, event, f"duplicate key '{key}', first given on line {first}")
            self.document.lines[(*place, key)] = _line(event)
            found[key] = self.build(next(self.events), (*place, key))
        bases = found.pop("<<", [])
        if not isinstance(bases, list):
            bases = [bases]
        for base in bases:
            if not isinstance(base, dict):
                raise self.document.error((*place, "<<"), "<< merges mappings only")
            found = base | found
        return found

    def _spend(self, event: Any, values: int, depth: int) -> None:
        self.count += values
        self.deepest = max(self.deepest, depth)
        if self.count > MAX_VALUES:
            raise _refusal(
                self.document, event, f"more than the limit of {MAX_VALUES:,} values, with aliases expanded"
            )
        if depth > MAX_DEPTH:
            raise _refusal(self.document, event, f"nested deeper than the limit of {MAX_DEPTH} levels")


def _copy(value: Any) -> Any:
    """Copy a value. Unlike deepcopy this shares nothing, so an override of one alias changes no other."""
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item) for item in value]
    return value
