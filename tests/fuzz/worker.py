"""Tries the cases that it reads from its input, one a line, under caps on memory and time."""

import faulthandler
import json
import resource
import sys
import traceback
import warnings

import numpy as np
import psutil

import stpdask
from stpdask.base.raster import Window
from stpdask.base.settings import ReadSettings
from stpdask.io.opening import open_source
from stpdask.store.opening import open_model

SECONDS = 20
ROOM = 3 << 30
"""Address space beyond what the libraries take when they are loaded."""
BUDGET = 256 << 20
"""A command plans before it reads, and would refuse a read that declares more."""


def read_corners(raster):
    whole = raster.layout.tensor_shape
    shape = tuple(min(side, 64) for side in whole)
    if raster.read_memory(shape) <= BUDGET and np.prod(raster.chunks, dtype=float) <= BUDGET:
        for window in (
            Window.whole(shape),
            Window(*(slice(a - b, a) for a, b in zip(whole, shape, strict=True))),
        ):
            assert raster.read(window).shape == shape


def use(path):
    stpdask.info(path)
    if path.endswith(".stp.zarr"):
        read_corners(open_model(path))
        stpdask.verify(path, quiet=True, workers=1)
        if np.prod(stpdask.info(path).shape, dtype=float) < 2**22:
            stpdask.reconstruct(path, f"{path}.tif", quiet=True, workers=1, overwrite=True)
    else:
        read_corners(open_source(path, ReadSettings()))


def outcome(path, is_sound):
    """A sound file goes first, so that kernels are compiled and libraries loaded before the caps hold."""
    most = resource.RLIM_INFINITY if is_sound else psutil.Process().memory_info().vms + ROOM
    resource.setrlimit(resource.RLIMIT_AS, (most, resource.RLIM_INFINITY))
    faulthandler.dump_traceback_later(600 if is_sound else SECONDS, exit=True)
    try:
        use(path)
    except stpdask.InputError as error:
        return "refused" if "\n" not in str(error) else f"a message of several lines: {error}"
    except Exception:
        return traceback.format_exc(limit=-4)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return "read"


if __name__ == "__main__":
    faulthandler.enable()
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print("outcome", json.dumps(outcome(*json.loads(line))), flush=True)
