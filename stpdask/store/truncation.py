"""A model at a lower rank, and its errors, from the stored singular values alone.

The triples of a slice are orthogonal to each other and to its error, so each that is dropped adds its
energy to the squared error (Eckart and Young). That fails only where the error was measured on other samples
than were factored: without the padding, without the holes, or on the real part of a complex model.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.store.arrays import PIECE_BYTES, ArraySpec, ModelArrays, Selection
from stpdask.store.factored import FactoredModel
from stpdask.store.fields import Figures
from stpdask.store.model import HOLES

ERRORS = ("model_error", "kronecker_error", "truncation_error", "error_bound")
_TARGETS = ("rank", "max_error", "max_cr")
"""The settings that chose the ranks."""


class RankCurve(NamedTuple):
    """Holds the figures of a model that is cut to rank 1, 2 and so on up to its largest."""

    errors: NDArray[np.float64]
    storage: NDArray[np.int64]


def is_estimated(model: FactoredModel) -> bool:
    """Return whether the singular values give only an estimate of the error at a lower rank."""
    rows, columns, _ = model.layout.tensor_shape
    padded = rows % model.block[0] or columns % model.block[1]
    return bool(padded or HOLES in model.arrays or "complex" in model.fields)


def rank_curve(model: FactoredModel) -> RankCurve:
    matrices, places = _number(model.ranks.ravel())
    at_place = np.bincount(places, _shares(model))
    # Summed from the smallest up, so that a tiny error keeps its digits.
    from_place = np.cumsum(at_place[::-1])[::-1]
    dropped = np.append(from_place[1:], 0)
    errors = np.sqrt(model.manifest.figures["model_error"] ** 2 + dropped)

    copies = model.spectrum.copies[matrices // model.ranks.shape[1]]
    triples = np.cumsum(np.bincount(places, copies)).astype(np.int64)
    # At rank 1 there is one triple for each C.
    return RankCurve(errors, _storage(model, triples, triples[0]))


def truncated(model: FactoredModel, limits: NDArray[np.intp]) -> FactoredModel:
    """Return the model with at most `limits[plane]` triples in each B. It reads the other's arrays."""
    ranks = np.minimum(model.ranks, limits[:, None])
    manifest = model.manifest
    if not np.array_equal(ranks, model.ranks):
        # The run's target no longer holds, and a batch must not take this for its own finished work.
        provenance = {key: value for key, value in manifest.provenance.items() if key != "batch"}
        settings = provenance.get("settings", {})
        provenance["settings"] = {key: value for key, value in settings.items() if key not in _TARGETS}
        manifest = replace(manifest, figures=_figures(model, ranks), provenance=provenance)
    lower = FactoredModel(f"the truncated {_decomposition_of(model)}", manifest, _Leading(model, ranks))
    lower.locations = model.locations
    return lower


def _decomposition_of(model: FactoredModel) -> str:
    name = model.name.removeprefix("the truncated ").removeprefix("the ")
    return name if name.startswith("decomposition of ") else f"decomposition of {model.name}"


def _number(counts: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return each item's group and its place within it, for consecutive groups of these sizes.

    >>> [numbers.tolist() for numbers in _number(np.array([2, 0, 3]))]
    [[0, 0, 2, 2, 2], [0, 1, 0, 1, 2]]
    """
    groups = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return groups, np.arange(len(groups)) - starts[groups]


def _leading(counts: NDArray[np.intp], kept: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the indices of the first `kept` items of each of the groups of `counts`."""
    groups, places = _number(kept.ravel())
    starts = np.cumsum(counts) - counts.ravel()
    return starts[groups] + places


def _shares(model: FactoredModel) -> NDArray[np.float64]:
    """Return each triple's share of the source's energy.

    A store does not have that energy, but all its triples together hold 1 - model_error² of it.
    """
    energies = model.triple_energies()
    if not energies.any():
        return energies
    held = max(1 - model.manifest.figures["model_error"] ** 2, 0)
    return np.asarray(energies * (held / energies.sum()))


def _storage(model: FactoredModel, triples: Any, blocks: Any) -> Any:
    """Return the paper's count of numbers, for so many triples and C in all l slices."""
    block_size = math.prod(model.block)
    if block_size == 1:  # the T-SVD has no C
        block_size = 0
    return triples * (sum(model.sides) + 1) + blocks * block_size


def _figures(model: FactoredModel, ranks: NDArray[np.intp]) -> Figures:
    old, spectrum = model.manifest.figures, model.spectrum
    matrices, places = _number(model.ranks.ravel())
    lost = np.where(places >= ranks.ravel()[matrices], _shares(model), 0)
    dropped = np.bincount(matrices, lost, ranks.size).reshape(ranks.shape)
    # A term with no triple left takes its C with it, so its energy is part of the Kronecker error.
    gone = (ranks == 0) & (model.ranks > 0)
    estimated = set(old.get("estimated", ()))
    if is_estimated(model):
        estimated |= set(ERRORS)
    elif (model.ranks[gone] < min(model.sides)).any():
        # What the run had already cut from such a term belongs there too, but is stored only in a sum.
        estimated |= {"kronecker_error", "truncation_error"}
    storage = int(spectrum.copies @ _storage(model, ranks, ranks > 0).sum(axis=1))
    return {
        "model_error": math.sqrt(old["model_error"] ** 2 + dropped.sum()),
        "kronecker_error": math.sqrt(old["kronecker_error"] ** 2 + dropped[gone].sum()),
        "truncation_error": math.sqrt(old["truncation_error"] ** 2 + dropped[~gone].sum()),
        # The triangle inequality, on each slice.
        "error_bound": old["error_bound"] + float(np.sqrt(spectrum.copies * dropped.sum(axis=1)).sum()),
        "storage": storage,
        "cr": storage / math.prod(model.layout.shape),
        "estimated": [name for name in ERRORS if name in estimated],
    }


class _Leading(ModelArrays):
    """Gives a model's arrays as a store of lower ranks would have them. Nothing is read before it is used."""

    def __init__(self, model: FactoredModel, ranks: NDArray[np.intp]) -> None:
        self._arrays, self.locations = model.arrays, model.arrays.locations
        self._sides = dict(zip("uv", model.sides, strict=True))
        self._is_pca = model.spectrum.kind == "pca"
        terms = int(np.flatnonzero(ranks.any(axis=0))[-1]) + 1
        self._ranks = ranks[:, :terms].astype(np.uint32)
        parts = model.spectrum.parts[:, None]
        self._columns = _leading(parts * model.ranks, parts * ranks)
        self._entries = {
            "sigma": _leading(model.ranks, ranks),
            "c": _leading(parts * (model.ranks > 0), parts * (ranks > 0)),
        }

    @cached_property
    def fingerprint(self) -> str:
        return f"{self._arrays.fingerprint} cut to {self._ranks.tolist()}"

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def create(self, name: str, spec: ArraySpec) -> None:
        raise TypeError("the arrays of a truncated model are read-only")

    def write(self, name: str, selection: Selection, data: NDArray[Any]) -> None:
        raise TypeError("the arrays of a truncated model are read-only")

    def read(self, name: str, selection: Selection = ()) -> NDArray[Any]:
        if name in self._sides:
            rows = selection[0] if selection else slice(0, self._sides[name])
            return self._vectors(name, rows, self._columns[selection[1:]])
        if name == "ranks":
            return self._ranks[selection].copy()
        if name in self._entries:
            return self._arrays.read(name)[self._entries[name]][selection]
        if name == "mixing" and self._is_pca:
            used = self._ranks.any(axis=1, keepdims=True)
            return (self._arrays.read(name) * used)[selection]
        return self._arrays.read(name, selection)

    def _vectors(self, name: str, rows: slice, columns: NDArray[np.intp]) -> NDArray[Any]:
        """Return these columns. The dropped ones between them may be many, so few rows are read at once."""
        covering = slice(int(columns[0]), int(columns[-1]) + 1)
        step = max(1, PIECE_BYTES // (8 * (covering.stop - covering.start)))
        pieces = []
        for top in range(rows.start, rows.stop, step):
            band = self._arrays.read(name, (slice(top, min(top + step, rows.stop)), covering))
            pieces.append(band.take(columns - covering.start, axis=1))
        return np.concatenate(pieces)
