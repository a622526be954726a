"""Factor and compress images and tensor stacks larger than memory with the STP-SVD.

The names in ``__all__``, and those that `stpdask.algebra` exports, are public. Nothing else is.

A function differs from the command of its name in these ways:

- It starts no processes. It works on the active `distributed.Client` if there is one, and on threads if not.
  Its `scheduler` may also be a `Client`. See docs/guides/dask.md.
- Its `memory` is the budget of what the call adds to your process.
- It prints nothing unless given `quiet=False`. Its notes go to the logger named "stpdask".
- With `dry_run=True` it returns the plan as a `Report`.
- Where it reads a store, it takes a `Result` in place of the path.
- Its errors and warnings name keywords in place of flags.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stpdask.version import VERSION

if TYPE_CHECKING:
    from stpdask import algebra
    from stpdask.api.compile import compile
    from stpdask.api.compress import compress
    from stpdask.api.decompose import decompose
    from stpdask.api.evaluate import evaluate
    from stpdask.api.factors import factors
    from stpdask.api.ingest import ingest
    from stpdask.api.inspect import info
    from stpdask.api.read import Image, read
    from stpdask.api.reconstruct import reconstruct
    from stpdask.api.restore import restore
    from stpdask.api.results.decomposition import Decomposition
    from stpdask.api.results.opening import open
    from stpdask.api.results.result import Result
    from stpdask.api.verify import verify
    from stpdask.base.errors import InputError, RunError, StpdaskError, StpdaskWarning
    from stpdask.base.report import Report
    from stpdask.plugins.zarr_codec import ZarrCodec
    from stpdask.sweeps import sweep
    from stpdask.viewer import Viewer, view

__version__ = VERSION

__all__ = [
    "Decomposition",
    "Image",
    "InputError",
    "Report",
    "Result",
    "RunError",
    "StpdaskError",
    "StpdaskWarning",
    "Viewer",
    "ZarrCodec",
    "algebra",
    "compile",
    "compress",
    "decompose",
    "evaluate",
    "factors",
    "info",
    "ingest",
    "open",
    "read",
    "reconstruct",
    "restore",
    "sweep",
    "verify",
    "view",
]

# Imported on first use, so that `stpdask --help` and every worker start quickly.
_HOMES = {
    "Decomposition": "api.results.decomposition",
    "Image": "api.read",
    "InputError": "base.errors",
    "Report": "base.report",
    "Result": "api.results.result",
    "RunError": "base.errors",
    "StpdaskError": "base.errors",
    "StpdaskWarning": "base.errors",
    "Viewer": "viewer",
    "ZarrCodec": "plugins.zarr_codec",
    "compile": "api.compile",
    "compress": "api.compress",
    "decompose": "api.decompose",
    "evaluate": "api.evaluate",
    "factors": "api.factors",
    "info": "api.inspect",
    "ingest": "api.ingest",
    "open": "api.results.opening",
    "read": "api.read",
    "reconstruct": "api.reconstruct",
    "restore": "api.restore",
    "sweep": "sweeps",
    "verify": "api.verify",
    "view": "viewer",
}


if not TYPE_CHECKING:  # a checker that saw it would accept any misspelling

    def __getattr__(name: str) -> Any:
        if name == "algebra":
            return import_module("stpdask.algebra")
        if name in _HOMES:
            return getattr(import_module(f"stpdask.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'stpdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
