"""Planes as levels of terms: their blocks, the blocks of their leading B, and so on down to one number."""

from functools import lru_cache

import numpy as np

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.coding.analysis import Floats, Terms, analyse, whole
from stpdask.kernels.coding.bases import Basis
from stpdask.kernels.coding.streams import Events, Numbers, Streams, list_events
from stpdask.kernels.coding.synthesis import Rows, synthesise
from stpdask.kernels.coding.terms import decode_terms, encode_terms, new_model


@lru_cache(64)
def levels_of(size: tuple[int, int], basis: Basis) -> tuple[tuple[Basis, tuple[int, int]], ...]:
    """Each level's basis, and its rows and columns of blocks."""
    blocks = (ceil_div(size[0], basis.block), ceil_div(size[1], basis.block))
    if max(blocks) == 1:
        return ((basis, blocks),)
    side = min(1 << (max(blocks) - 1).bit_length(), 8)  # 2, 4 or 8: the least that covers them
    return ((basis, blocks), *levels_of(blocks, Basis(side, side // 2)))


def analyse_levels(planes: Floats, which: Numbers, basis: Basis, faint: float) -> list[Terms]:
    if not len(which):
        return []
    found = [analyse(planes, whole(which), planes.shape[1:], basis, faint)]
    for upper, _ in levels_of(planes.shape[1:], basis)[1:]:
        leading = found[-1].leading
        found.append(analyse(leading, whole(range(len(which))), leading.shape[1:], upper))
    return found


def encode_levels(levels: list[Terms], kept: Numbers, scale: float, layers: list[list[Events]]) -> None:
    """Append the events of these of the planes to each layer's."""
    if len(kept):
        layers[0].append(list_events(np.rint(levels[-1].leading.ravel()[kept] * scale)))
        model = new_model()
        for terms in levels[:0:-1]:
            layers[0] += encode_terms(terms, kept, scale, False, model)
        for layer, events in zip(layers, encode_terms(levels[0], kept, scale, True, model), strict=True):
            layer.append(events)


class Components:
    """Planes that share a basis, decoded as far as the terms of their blocks."""

    def __init__(self, streams: Streams, count: int, size: tuple[int, int], basis: Basis) -> None:
        self._basis, levels, model = basis, levels_of(size, basis), new_model()
        leading = streams.numbers(count).astype(np.float32).reshape(count, 1, 1)
        for (upper, _), (_, (rows, columns)) in zip(levels[:0:-1], levels[-2::-1], strict=True):
            terms = decode_terms(streams, leading.shape, upper.block, False, model)
            values, first = synthesise(terms, leading, upper, 1, range(rows), range(count))
            leading = values[:, first : first + rows, :columns].copy()
        self._leading, self._terms = leading, decode_terms(streams, leading.shape, basis.block, True, model)

    def rows(self, rows: range, planes: range, cell: int) -> Rows:
        return synthesise(self._terms, self._leading, self._basis, cell, rows, planes)
