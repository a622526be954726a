"""Whether the file that is given as a store's original is the one that the store was made from."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stpdask.api.results.sources import rounding_error
from stpdask.base.errors import StpdaskError
from stpdask.base.files.locations import redact
from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid
from stpdask.io.source import Source
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model
from stpdask.viewer.scene import Scene

PATCH = (256, 256, 16)
PATCHES = 24
"""So many patches of a large image are compared. Each delays the start by the decoding of a few chunks."""
WHOLE_SAMPLES, WHOLE_PATCHES = 2**23, 128
"""An image within both limits is compared whole."""
SLACK = 1.05
"""An error may exceed the recorded one by this factor, for rounding and for sums in another order."""
CHANCE_EXCESS, STANDARD_ERRORS = 1.25, 3
"""The error energy that a sample suggests must pass the recorded one by this factor, and by so many of its
standard errors too. Else a sample that misses the blank parts of an image would accuse the right file."""


class _Errors(NamedTuple):
    """Those of one patch."""

    largest: float
    """Infinite if a sample is a hole in only one of the two."""
    energy: float


def doubt_about(scene: Scene, source: Source) -> str | None:
    """Return a warning if the `source`, which the scene reads or has a copy of, seems to be another file."""
    model = scene.model
    try:
        patches = [_errors_in(scene, patch) for patch in _patches(model)]
    except StpdaskError as error:  # the rest of a damaged file may still be worth a look
        return f"{source.name} could not be compared with {model.name}: {error}"
    if evidence := _pixel_evidence(model, patches):
        return f"{source.name} does not seem to be the original of {model.name}: {evidence}"
    recorded = model.manifest.provenance.get("source_file")
    size, _ = source.versions.extent()
    if not isinstance(recorded, dict) or not source.locations:
        return None
    name = recorded.get("name")
    # Many files go by any glob that matches them. A Zarr's size would take a listing of all its chunks.
    is_many = source.file_count > 1
    has_true_size = is_many or all(Path(place).is_file() for place in source.locations)
    if name and not is_many and name != Path(redact(source.name)).name:
        other = str(name)
    elif has_true_size and size and recorded.get("bytes") not in (None, size):
        other = f"{recorded['bytes']} bytes of input"
    else:
        return None
    return (
        f"{model.name} was made from {other}, not from {source.name}; a sample of their pixels does not tell "
        "them apart, but unless this is a copy, the wipe and the error map are not the store's own"
    )


def _patches(model: Model) -> list[Window]:
    """Return all patches of a small image, or a few that are spread at random, but the same every time."""
    grid = Grid.over(model.layout.tensor_shape, PATCH)
    if math.prod(model.layout.shape) <= WHOLE_SAMPLES and len(grid) <= WHOLE_PATCHES:
        return list(grid)
    chosen = np.random.default_rng(0).choice(len(grid), min(len(grid), PATCHES), replace=False)
    return [grid[int(index)] for index in sorted(chosen)]


def _errors_in(scene: Scene, patch: Window) -> _Errors:
    errors = scene.errors(patch, level=0, proceed=lambda: None).pixels
    known = errors[~np.isnan(errors)].astype(float)
    with np.errstate(over="ignore"):
        return _Errors(known.max(initial=0), float(known @ known))


def _pixel_evidence(model: Model, patches: list[_Errors]) -> str | None:
    """Say how the patches are further from the source than the store's own figures allow."""
    largest = max(patch.largest for patch in patches)
    if math.isinf(largest):
        return "some samples are missing in one and not in the other"
    if (bound := model.manifest.figures.get("max_abs_error")) is not None:
        if largest > SLACK * bound:
            return "they differ by more than the largest error that the store recorded"
        return None
    if not isinstance(model, FactoredModel):
        return None
    allowed = _error_energy(model)
    energies = np.array([patch.energy for patch in patches])
    all_patches = len(Grid.over(model.layout.tensor_shape, PATCH))
    with np.errstate(over="ignore", invalid="ignore"):
        least_mean = energies.mean() - STANDARD_ERRORS * energies.std() / math.sqrt(len(energies))
    if energies.sum() > allowed or least_mean * all_patches > CHANCE_EXCESS * allowed:
        return "they differ by more than the error that the store recorded"
    return None


def _error_energy(model: FactoredModel) -> float:
    """Return the most that the squared errors of all pixels can add up to, if the source is the right one."""
    error = model.manifest.figures["model_error"]
    if error >= 1:
        return math.inf
    # The triples hold the share 1 - error² of the source's energy.
    source_norm = math.sqrt(model.triple_energies().sum() / (1 - error**2))
    rounding = rounding_error(model, source_norm, math.prod(model.layout.shape))
    return (SLACK * error * source_norm + rounding) ** 2
