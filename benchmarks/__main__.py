"""python -m benchmarks [SECTION...]: run these sections, or all, and write their tables into the docs."""

import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

SECTIONS = {
    "relief": "guides/performance.md",
    "gigapixel": "guides/performance.md",
    "scaling": "guides/performance.md",
    "startup": "guides/performance.md",
    "evaluation": "guides/performance.md",
    "batch": "guides/performance.md",
    "coder": "guides/performance.md",
    "bounded_speed": "guides/performance.md",
    "compress_large": "guides/performance.md",
    "sizes": "guides/performance.md",
    "bounds": "guides/performance.md",
    "accuracy": "guides/performance.md",
    "restore": "guides/restore.md",
    "restore_large": "guides/restore.md",
    "viewer": "guides/viewing.md",
    "netcdf": "guides/inputs.md",
    "slides": "guides/slides.md",
    "zarr_codec": "guides/zarr-codec.md",
    "paper": "guides/experiments.md",
    "projection": "guides/clusters.md",
    "resuming": "guides/jobs.md",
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
