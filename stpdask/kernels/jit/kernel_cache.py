"""Machine code on disk: one checksummed file for each kernel, signature and processor.

Numba's own cache numbers its files through an index, which processes that start together mix up, and it
does not notice a change to a helper or a constant in another file.
"""

import hashlib
import os
import pickle
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from stpdask.base import compiling

_DIGEST_BYTES = hashlib.sha256().digest_size


def _digest(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]


@lru_cache(maxsize=256)
def _contents(path: str, modified: int, size: int) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _stamp(path: str) -> str:
    """Without the source, as in a notebook, nothing can be known to be unchanged."""
    try:
        status = Path(path).stat()
        return _contents(path, status.st_mtime_ns, status.st_size)
    except OSError:
        return secrets.token_hex(8)


def stamp_source(function: Any) -> None:
    """Note the function's file as it is on import: an upgrade may replace it before the first call."""
    function.source_stamp = _stamp(function.__code__.co_filename)
    if function.__closure__:
        # Machine code is linked by name, so each closure needs its own.
        cells = [cell.cell_contents for cell in function.__closure__]
        function.__qualname__ += f"_{_digest(*_ingredients(cells, _package(function), set()))}"


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if type(inner) is CodeType))


def _ingredients(value: Any, package: str, seen: set[Any]) -> Iterator[object]:
    """What goes into machine code that uses a value: constants, and the files of the package's functions."""
    yield getattr(value, "targetoptions", {}).get("fastmath") is False
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # a helper, an intrinsic
    if isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple | list):
        yield getattr(value, "_fields", len(value))
        for item in value:
            yield from _ingredients(item, package, seen)
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | numba.types.Type):
        yield repr(value)
    elif isinstance(value, FunctionType) and _package(value) == package and value not in seen:
        seen.add(value)
        yield value.__qualname__, getattr(value, "source_stamp", None) or _stamp(value.__code__.co_filename)
        names = sorted(_names(value.__code__))
        used = [value.__globals__.get(name) for name in names]
        for module in [each for each in used if isinstance(each, ModuleType)]:
            if module.__name__.partition(".")[0] == package:
                used += [vars(module).get(name) for name in names]
        yield from _ingredients([*used, value.__defaults__], package, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__.partition(".")[0]  # `numba.types` is either of two, by what was imported first
    else:
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)


class KernelCache:
    """Stands in for a dispatcher's own cache.

    An entry that is stale, damaged or unwritable costs a compilation, and nothing else. So does a release of
    Numba without the private names that are used here.
    """

    def __init__(self, function: Any, dispatcher: Any) -> None:
        self._function, self._dispatcher = function, dispatcher
        self._own_cache = getattr(dispatcher, "_cache", None)
        self._began = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own_cache, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            if (compiled := self._load(*arguments, **keywords)) is not None:
                return compiled
        self._began = time.perf_counter()
        compiling.report(0)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):
            self._save(*arguments, **keywords)
        compiling.report(time.perf_counter() - self._began)

    def folder_of(self, sig: Any) -> str | None:
        """Return the folder with a sound entry for these types, if there is one."""
        with suppress(Exception):
            for path, _ in self._entries(sig, self._dispatcher.targetctx):
                return str(path.absolute().parent)
        return None

    def _entries(self, sig: Any, target_context: Any) -> Iterator[tuple[Path, bytes]]:
        for path in self._paths(sig, target_context):
            with suppress(OSError):
                data = path.read_bytes()
                if data[:_DIGEST_BYTES] == self._seal(body := data[_DIGEST_BYTES:]):
                    yield path, body

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        for _, body in self._entries(sig, target_context):
            # Numba would load its whole compiler here, which takes 0.3 s. The runtime is enough.
            rtsys.initialize(target_context)
            return CompileResult._rebuild(target_context, *pickle.loads(body))
        return None

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core import serialize

        if cres.library.has_dynamic_globals:  # addresses, which hold only in this process
            return
        *code, environments = cres._reduce()
        # Unpickling an environment imports its module, and Numba's own bring the compiler with them.
        needed = [e for e in environments if e.consts or not e.globals["__name__"].startswith("numba.")]
        body = serialize.dumps((*code, tuple(needed)))
        any(_write(path, self._seal(body) + body) for path in self._paths(sig, cres.target_context))

    def _seal(self, body: bytes) -> bytes:
        made_of = _ingredients(self._dispatcher, _package(self._function), set())
        recipe = [_stamp(str(Path(__file__).with_name(name))) for name in ("compiled.py", "kernel_cache.py")]
        return hashlib.sha256(_digest(*made_of, recipe, np.__version__).encode() + body).digest()

    def _paths(self, sig: Any, context: Any) -> list[Path]:
        """Under NUMBA_CACHE_DIR if that is set; else beside the source, or in the user's cache folder."""
        from numba.misc.appdirs import AppDirs

        config: Any = numba.config
        source = Path(self._function.__code__.co_filename)
        machine = (context.codegen().magic_tuple(), sys.implementation.cache_tag, numba.__version__)
        variant = _digest(self._function.__qualname__, str(sig), machine, config.BOUNDSCHECK, int(config.OPT))
        name = f"{source.stem}.{self._function.__name__}-{variant}.kernel"
        own = f"stpdask-{_digest(str(source.parent))}"
        if config.CACHE_DIR:
            return [Path(config.CACHE_DIR, own, name)]
        shared = AppDirs(appname="numba", appauthor=False).user_cache_dir
        return [source.parent / "__pycache__" / name, Path(shared, own, name)] if source.is_file() else []


def _write(path: Path, data: bytes) -> bool:
    partial = path.with_name(f"{path.name}.{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(data)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return False
    return True
