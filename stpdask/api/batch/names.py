"""A batch's inputs, and the store that each gets."""

import os
import re
from collections import Counter
from itertools import takewhile
from typing import Any

from stpdask.api.batch.many import fixed_part, is_pattern, matches
from stpdask.base.errors import InputError
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.io.readers.files import kind_of
from stpdask.io.readers.zarr.opening import is_zarr

MAX_INPUTS = 1_000_000
SUFFIX = ".stp.zarr"


def name_stores(sources: Any, output: str) -> dict[str, str]:
    """Each input's location, with its store's path in the output. Subfolders are kept apart as they were."""
    listed = isinstance(sources, list | tuple)
    places = [resolve(source) for source in (sources if listed else [sources])]
    found: list[str] = []
    roots = []
    for place in places:
        place = place if is_url(place) else os.path.normpath(place)
        if len(places) == 1 and not listed and kind_of(place) == "directory" and not is_zarr(place):
            place = f"{place}/*"
        if not is_pattern(place):
            found.append(place)
            roots.append(redact(place).rpartition("/")[0])
            continue
        roots.append(redact(fixed_part(place)))
        inputs = [name for name in matches(place, output, MAX_INPUTS) if f"{SUFFIX}/" not in f"{name}/"]
        if not inputs:
            raise InputError(f"{redact(place)}: no file matches it")
        found += inputs
    if not 0 < len(found) <= MAX_INPUTS:
        raise InputError(f"--each takes from 1 to {MAX_INPUTS:,} inputs")
    steps = zip(*(root.rstrip("/").split("/") for root in roots), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, steps)))
    paths = {place: "/".join(filter(None, redact(place).split("/")[shared:])) for place in found}
    return dict(zip(paths, _without_suffixes(list(paths.values())), strict=True))


def _without_suffixes(paths: list[str]) -> list[str]:
    """Files that differ only in suffix, or in case, keep theirs.

    >>> _without_suffixes(["a.ome.tif", "x/b.1.nii.gz", "c.tif", "C.png"])
    ['a.stp.zarr', 'x/b.1.stp.zarr', 'c.tif.stp.zarr', 'C.png.stp.zarr']
    """
    stems = [re.sub(r"(?i)(?<=[^/])(\.ome)?\.[a-z][a-z0-9]*(\.gz|\.zip)?$", "", path) for path in paths]
    claims = Counter(name for pair in zip(paths, stems, strict=True) for name in {*map(str.casefold, pair)})
    names = [stem if claims[stem.casefold()] == 1 else path for path, stem in zip(paths, stems, strict=True)]
    return [name + SUFFIX for name in names]
