"""`--set KEY=VALUE`: one value of a sweep's file, replaced by YAML that is read as the file would be."""

import re
from typing import Any

from stpdask.base.errors import InputError
from stpdask.base.files.yaml_files import Document, Place, parse_yaml
from stpdask.base.messages import Flag

TEXT_KEYS = ("inputs", "path", "name", "variable", "label", "output", "scratch")
"""Their values stay as typed, even if they look like numbers."""


def is_text(place: Place) -> bool:
    """Return whether the value at this place of a sweep stays as typed. A method's keywords never do."""
    keys = [step for step in place if isinstance(step, str)]
    return bool(keys) and keys[-1] in TEXT_KEYS and "with" not in keys


def apply_override(document: Document, text: str) -> str | None:
    """Apply one --set. Return a warning if its value can be read in two ways."""
    key, equals, written = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{Flag('set', text)}: expected KEY=VALUE, as in repeats=3 or grid.0.rank=[10,20]")
    holder, place = _follow(document.data, key, text)
    value = parse_yaml(written, f"{Flag('set', text)}", lambda inner: is_text(place + inner)).data
    holder[place[-1]] = value
    # An error in the new value is to name the flag, and not a line of the file.
    document.lines = {at: line for at, line in document.lines.items() if at[: len(place)] != place}
    document.lines[place] = f"{Flag('set', text)}"
    if "with" not in place:
        return _other_reading(key.strip(), written.strip())
    if isinstance(value, str) and "," in written and value == written.strip():
        return f"'{text}' was taken as one text; for several runs write '{key}=[{written}]', or else quote it"
    return None


def _follow(data: Any, key: str, text: str) -> tuple[Any, Place]:
    """Return the list or mapping that holds a key such as grid.0.rank, and the key's place in the sweep."""
    words = key.strip().replace("[", ".").replace("]", "").replace("-", "_").split(".")
    holder = data
    place: Place = ()
    for depth, word in enumerate(words, start=1):
        step: Any
        if isinstance(holder, list) and word.isdecimal() and int(word) < len(holder):
            step = int(word)
            inner = holder[step]
        elif isinstance(holder, dict):
            step = next((name for name in holder if name.replace("-", "_") == word), word)
            inner = holder.get(step)
        else:
            followed = ".".join(words[: depth - 1])
            if isinstance(holder, list):
                raise InputError(
                    f"{Flag('set', text)}: '{followed}' is a list of {len(holder)}, counted from 0"
                )
            raise InputError(f"{Flag('set', text)}: '{followed}' is not a mapping")
        place = (*place, step)
        if depth < len(words):
            holder = inner
    return holder, place


def _other_reading(key: str, written: str) -> str | None:
    """Say how numbers with commas were read, where a setting takes them and a list of runs may be meant."""
    if not re.fullmatch(r"\d+( *, *\d+)+", written):
        return None
    numbers = re.findall(r"\d+", written)
    listed = ",".join(numbers)
    if key.endswith(".block"):
        spelling = "x".join(numbers)
        taken = f"one block, {spelling}"
    elif key.endswith(".rank"):
        spelling = f"[[{listed}]]"
        taken = "one run, with a rank for each slice"
    else:
        return None
    return (
        f"'{key}={written}' was taken as {taken}; for {len(numbers)} runs write '{key}=[{listed}]', "
        f"and to mean what was taken, '{key}={spelling}'"
    )
