"""python -m benchmarks [SECTION...]: run these sections, or all, and write their tables into the docs."""

import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

SECTIONS = {
    "relief": "performance.md",
    "gigapixel": "performance.md",
    "scaling": "performance.md",
    "startup": "performance.md",
    "evaluation": "performance.md",
    "batch": "performance.md",
    "coder": "performance.md",
    "bounded_speed": "performance.md",
    "compress_large": "performance.md",
    "sizes": "performance.md",
    "bounds": "performance.md",
    "accuracy": "performance.md",
    "restore": "restore.md",
    "restore_large": "restore.md",
    "viewer": "viewing.md",
    "netcdf": "formats.md",
    "slides": "slides.md",
    "zarr_codec": "zarr-codec.md",
    "paper": "experiments.md",
    "projection": "clusters.md",
    "resuming": "jobs.md",
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section named {unknown.pop()}; there are {', '.join(SECTIONS)}")
    if hasattr(os, "sched_setaffinity"):  # before BLAS counts the cores: everybody gets the same two
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    from benchmarks.data import FOLDER
    from benchmarks.page import machine, write_section
    from benchmarks.timing import ONCE

    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or SECTIONS:
        print(f"{name}:", file=sys.stderr)
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            text = import_module(f"benchmarks.{name}").run(Path(folder))
        write_section(SECTIONS[name], name, f"{text}\n\nMeasured {'in one round ' * ONCE}on {machine()}")


if __name__ == "__main__":
    main()
