"""A user's own method, as a grid entry names it. Nothing here runs its code."""

import ast
import hashlib
import keyword
import symtable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, PlainSerializer, PlainValidator

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.locations import is_url, redact
from stpdask.base.files.yaml_files import Document, Place
from stpdask.base.messages import Flag
from stpdask.base.settings import Settings
from stpdask.sweeps.paths import locate

MAX_BYTES = 1_000_000
KEYWORD = "with_"
"""The prefix of the setting, and so of the column, for each of a method's keywords."""


@dataclass(frozen=True)
class Method:
    """A function and the text of its file. The text travels to the workers, which need not see the file."""

    path: str = field(compare=False)
    function: str
    text: bytes
    helpers: tuple[tuple[str, str], ...] = ()
    """The name and the checksum of each module beside the file that it imports."""

    def __str__(self) -> str:
        return f"{Path(self.path).name}:{self.function}"

    def __repr__(self) -> str:
        """Return its part of a run's id, which so changes with the text and not with the file's place."""
        return f"{self.digest}:{self.function}"

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.text + ascii(self.helpers).encode()).hexdigest()

    def check(self) -> None:
        """Refuse a file that is not Python, or that does not define the function."""
        try:
            names = symtable.symtable(self.text, self.path, "exec").get_identifiers()  # type: ignore[arg-type]
        except SyntaxError as error:
            raise InputError(f"{self.path}, line {error.lineno}: not valid Python: {error.msg}") from None
        except (ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"{self.path}: not valid Python: {cause_of(error)}") from None
        if self.function not in names and b"import *" not in self.text:
            raise InputError(f"{self.path} defines no '{self.function}'")


class MethodSettings(Settings):
    """One call of a method. Each keyword is one more setting, whose name starts with `KEYWORD`."""

    model_config = ConfigDict(extra="allow")

    method: Annotated[Method, PlainValidator(lambda method: method), PlainSerializer(str)]

    @property
    def keywords(self) -> dict[str, Any]:
        return {name.removeprefix(KEYWORD): value for name, value in (self.model_extra or {}).items()}


def read_method(document: Document, place: Place, value: Any, base: Path, allow_code: bool) -> Method:
    """Read the file of 'file.py:function'."""
    file, _, function = str(value).strip().rpartition(":")
    if not (isinstance(value, str) and file and function.isidentifier()):
        raise document.error(place, f"method: {str(value)[:60]}: expected FILE.py:FUNCTION")
    if not allow_code:
        raise document.error(
            place,
            (
                f"the method {redact(value)[:200]} is code; if you trust it, run it with "
                f"{Flag('allow_code', True)}"
            ),
        )
    path = locate(document, place, file, base)
    if is_url(path):
        raise document.error(place, "a method must be a file on a file system, not a URL")
    try:
        with Path(path).open("rb") as opened:
            text = opened.read(MAX_BYTES + 1)
    except OSError as error:
        raise document.error(place, f"{path}: cannot be read: {cause_of(error)}") from None
    if len(text) > MAX_BYTES:
        raise document.error(place, f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a method")
    return Method(path, function, text, _helpers(Path(path).parent, text))


def _helpers(folder: Path, text: bytes) -> tuple[tuple[str, str], ...]:
    """Find the modules and packages in a folder that a text imports, directly or through each other."""
    found: dict[str, str] = {}
    texts = [text]
    while texts:
        for name in _imported_names(texts.pop()) - found.keys():
            files = _files_of(folder, name)
            with suppress(OSError):  # the import will tell
                if own := [file.read_bytes() for file in files]:
                    found[name] = hashlib.sha256(b"\0".join(own)).hexdigest()
                    texts += own
    return tuple(sorted(found.items()))


def _files_of(folder: Path, name: str) -> list[Path]:
    """Return the files of the module or the package of this name, if the folder has one."""
    module = folder / f"{name}.py"
    if module.is_file():
        return [module]
    if (folder / name / "__init__.py").is_file():
        return sorted((folder / name).rglob("*.py"))
    return []


def _imported_names(text: bytes) -> set[str]:
    names = set()
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):  # its run will tell
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


def as_list(value: Any) -> list[Any]:
    """Return the values to sweep. One alone need not be written as a list."""
    return value if isinstance(value, list) else [value]


def keyword_lists(document: Document, place: Place, value: Any) -> dict[str, list[Any]]:
    """Return the values to sweep for each keyword of `with`, under the name of its setting."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise document.error(place, "'with' must be a mapping of keywords, as in with: {quality: [50, 90]}")
    lists = {}
    for name, given in document.mapping(place, value, [key.replace("-", "_") for key in value]).items():
        if not name.isidentifier() or keyword.iskeyword(name):
            raise document.error((*place, name), f"'{name[:60]}' cannot be a keyword of a Python function")
        values = as_list(given)
        if not values:
            raise document.error((*place, name), f"'{name}' is an empty list, which gives no runs")
        lists[KEYWORD + name] = [_as_yaml(document, (*place, name), one) for one in values]
    return lists


def _as_yaml(document: Document, place: Place, value: Any) -> Any:
    """Return a value as the plain data that YAML could give, or refuse it.

    A sweep that is given in Python may hold any object, but only plain data make an id that lasts.
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_yaml(document, place, item) for item in value]
    if isinstance(value, dict):
        return {str(key): _as_yaml(document, place, item) for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    raise document.error(place, f"'{place[-1]}' must be a number, text, a list or a mapping")
