"""One run of a user's method: a task that calls it on the whole input, and keeps its pixels as a Zarr."""

import copy
import importlib
import math
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.running.session import start_session
from stpdask.base.errors import RunError, cause_of
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.grid import Grid
from stpdask.base.settings import RunSettings
from stpdask.base.settings.spelling import parse_number
from stpdask.io.output import replacing
from stpdask.io.source import Source
from stpdask.io.writers.zarr import create_image
from stpdask.io.writers.zarr_image import ZarrImage
from stpdask.kernels.samples.holes import find_holes, restore_holes
from stpdask.kernels.samples.pixels import to_pixels
from stpdask.plan.ingest import choose_chunk
from stpdask.sweeps.methods import Method, MethodSettings

SIZES = ("storage", "stored_bytes")
WRITING_BYTES = 32
"""The memory for each sample of the chunk that is being written: as floats, as pixels and as coded bytes."""

_importing = threading.Lock()


class Outcome(NamedTuple):
    seconds: float
    """The time of reading the input and calling the function."""
    figures: dict[str, int | float | None]
    unused: list[str]
    """The keys of the function's result that have no column."""


def method_bytes(source: Source) -> int:
    """Return a task's memory: the input, the function's copy of it, and a result as large.

    What else the function allocates cannot be known.
    """
    layout = source.layout
    mask = math.prod(layout.shape) if source.metadata.holes.masked else 0
    writing = WRITING_BYTES * math.prod(choose_chunk(layout))
    return source.read_memory(layout.tensor_shape) + 2 * layout.nbytes + mask + writing


def run_method(source: Source, settings: MethodSettings, store: str, running: RunSettings) -> Outcome | None:
    """Call the method on a worker. A dry run only refuses what cannot work."""
    settings.method.check()
    with start_session(running) as session:
        source = session.watch(source)
        what = f"{settings.method} takes the whole of {source.name}, which"
        session.workers.capacity.require(method_bytes(source), what, "give the input a 'crop'")
        if running.dry_run:
            return None
        with replacing(store, True, source.locations, folder=True) as pending, session.run(source) as run:
            image = create_image(pending, source.layout, source.metadata, choose_chunk(source.layout), None)
            (outcome,) = run.stream("method", 1, partial(_task, source, settings, image), backups=False)
            session.inputs.check()
    if outcome.unused:
        session.progress.warn(
            f"{settings.method} also returned {', '.join(outcome.unused)}, which is not kept"
        )
    return outcome


def _task(source: Source, settings: MethodSettings, image: ZarrImage, index: int) -> Outcome:
    method = settings.method
    layout = source.layout
    with _importing, _as_failure_of(method):
        function = getattr(_imported(method), method.function)
    start = time.perf_counter()
    whole = Window.whole(layout.tensor_shape)
    original = source.read(whole)
    argument = np.array(layout.from_tensor(original), order="C")  # the function may change its own copy
    with _as_failure_of(method):
        returned = function(argument, **copy.deepcopy(settings.keywords))
    seconds = time.perf_counter() - start
    if not isinstance(returned, Mapping) or "pixels" not in returned:
        raise RunError(f"{method} must return a mapping with 'pixels', and 'storage' or 'stored_bytes'")
    figures = _size_figures(method, returned, layout)
    pixels = layout.to_tensor(_checked_pixels(method, returned["pixels"], layout))
    mask = source.mask(whole)
    for window in Grid(whole, choose_chunk(layout)):
        hidden = None if mask is None else mask[window]
        codes = find_holes(original[window], source.metadata, hidden)
        image.write(window, _like_source(method, pixels[window], codes, source), hidden)
    unused = [repr(key)[:60] for key in returned if key not in ("pixels", *SIZES)]
    return Outcome(seconds, figures, unused)


@lru_cache(maxsize=16)
def _imported(method: Method) -> ModuleType:
    """Run the file's text, once in each process."""
    module = ModuleType(f"stpdask_method_{method.digest[:16]}")
    module.__file__ = method.path
    sys.modules[module.__name__] = module  # dataclasses and pickle look for it there
    with _own_helpers(method):
        exec(compile(method.text, method.path, "exec"), vars(module))
    return module


@contextmanager
def _own_helpers(method: Method) -> Iterator[None]:
    """Let a file import the modules beside it, then forget them, since another's may have their names."""
    folder = Path(method.path).parent
    names = {name for name, _ in method.helpers}

    def loaded() -> list[str]:
        return [name for name in list(sys.modules) if name.partition(".")[0] in names]

    # What the caller has imported from that very folder stays as it is.
    names -= {name for name in names if _is_from(sys.modules.get(name), folder)}
    hidden = {name: sys.modules.pop(name) for name in loaded()}
    # Python would take compiled code for current after an edit within the same second.
    setting_before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = setting_before
        for name in loaded():
            del sys.modules[name]
        sys.modules.update(hidden)


def _is_from(module: ModuleType | None, folder: Path) -> bool:
    return Path(getattr(module, "__file__", None) or "").is_relative_to(folder)


@contextmanager
def _as_failure_of(method: Method) -> Iterator[None]:
    """Turn whatever the user's code raises, `sys.exit` too, into one line that says where."""
    try:
        yield
    except BaseException as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == method.path]
        place = str(method)
        if lines:
            place += f", line {lines[-1]}"
        raise RunError(f"{place}: {type(error).__name__}: {cause_of(error)[:500]}") from None


def _size_figures(method: Method, returned: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """Return the sizes that a method reported, and the ratios that follow from them."""
    sizes: dict[str, int | float] = {}
    for name in SIZES:
        if returned.get(name) is not None:
            sizes[name] = _count(method, name, returned[name])
    if not sizes:
        raise RunError(f"{method} must return 'storage' (a count of numbers) or 'stored_bytes' too")
    if "storage" in sizes:
        sizes["cr"] = sizes["storage"] / math.prod(layout.shape)
    if sizes.get("stored_bytes"):
        sizes["compression_ratio"] = layout.nbytes / sizes["stored_bytes"]
    return sizes


def _count(method: Method, name: str, value: Any) -> int | float:
    """Read a size that a method returned. A whole one becomes an int."""
    try:
        size = parse_number(value)
    except ValueError:
        size = -1
    if size < 0:
        raise RunError(f"{method} returned {repr(value)[:60]} as '{name}', which is no count")
    if size == int(size):
        return int(size)
    return size


def _checked_pixels(method: Method, returned: Any, layout: Layout) -> NDArray[Any]:
    with _as_failure_of(method):
        pixels = np.asarray(returned)
    if pixels.shape != layout.shape:
        raise RunError(f"{method} returned pixels of shape {pixels.shape} for an input of {layout.shape}")
    allowed_kinds = "biufc" if layout.dtype.kind == "c" else "biuf"
    if pixels.dtype.kind not in allowed_kinds:
        raise RunError(f"{method} returned pixels of {pixels.dtype.name} for an input of {layout.dtype.name}")
    return pixels


def _like_source(
    method: Method, values: NDArray[Any], codes: NDArray[np.uint8] | None, source: Source
) -> NDArray[Any]:
    """Round and clip a piece to the input's type, and give it the input's holes, as every run's copy has."""
    dtype = source.layout.dtype
    working_dtype = dtype if values.dtype == dtype else np.result_type(dtype, np.float64)
    pixels = values.astype(working_dtype)
    if codes is not None:
        pixels[codes != 0] = 0
    if not np.isfinite(pixels).all():
        raise RunError(f"{method} returned NaN or infinity where {source.name} has values")
    if pixels.dtype != dtype:
        pixels = to_pixels(pixels, dtype, source.metadata.values.bits)
    restore_holes(pixels, codes, source.metadata)
    return pixels
