"""Choose the block, the transform and the step by coding a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stpdask.kernels.coding.bases import learn_block
from stpdask.kernels.coding.bits import Numbers
from stpdask.kernels.coding.roots import RootFinder
from stpdask.kernels.coding.scheme import LOSSLESS, NOTCHES, Scheme, as_real, step_of
from stpdask.kernels.coding.tables import coded_bits, fit_tables, flat_tables
from stpdask.kernels.coding.tally import log_sum
from stpdask.kernels.coding.tiles import SourceTile

BLOCKS = (4, 8, 16, 32)
GROUPS = (8, 16, 32, 64, 512)
WEIGHTS = (3, 2, 3, 2)


@dataclass(frozen=True)
class Aim:
    """log₂ of the mean squared error of a valid sample, or of the bytes for a sample."""

    value: float
    is_size: bool


@dataclass(frozen=True)
class Choice:
    scheme: Scheme
    notch: int
    slope: float
    """Octaves that the error grows, or the size shrinks, for an octave of step."""
    try_exact: bool


@dataclass(frozen=True)
class _Trial:
    """The sample coded one way. Its size is what tables fitted to it would give."""

    scheme: Scheme
    notch: int
    size: float
    log_error: float


class _Sample:
    def __init__(self, tiles: Sequence[SourceTile], total: float) -> None:
        self.tiles, self.total = tiles, total
        self.samples = sum(tile.pixels.size for tile in tiles)
        self.valid = max(1, sum(int(tile.tally["valid"]) for tile in tiles))

    def code(self, scheme: Scheme, notch: int, try_exact: bool = False) -> _Trial:
        coded = [tile.code(scheme, notch, try_exact) for tile in self.tiles]
        tallies, histogram = (
            np.stack([one.tally for one in coded]),
            np.sum([c.layers.histogram for c in coded], 0),
        )
        fitted = replace(scheme, tables=fit_tables(histogram, scheme.block))
        shared = len(fitted.to_bytes()) * self.samples / self.total
        size = (
            sum(one.layers.raw_bytes for one in coded)
            + coded_bits(histogram, fitted.tables, fitted.block) / 8
            + shared
        )
        return _Trial(fitted, notch, max(size, 1), log_sum(tallies, "error"))

    def miss(self, trial: _Trial, aim: Aim) -> float:
        if aim.is_size:
            return aim.value - math.log2(trial.size / self.samples)
        return trial.log_error - math.log2(self.valid) - aim.value

    def solve(self, trial: _Trial, aim: Aim, within: float, try_exact: bool) -> tuple[_Trial, int, float]:
        """A trial near the aim, the notch that should hit it, and the slope there."""
        finder = RootFinder(1.0 if aim.is_size else 1.3)
        ceiling = math.log2(max(tile.peak for tile in self.tiles)) + 4
        for _ in range(8):
            miss = self.miss(trial, aim)
            notch = round(NOTCHES * min(finder.next(trial.notch / NOTCHES, miss), ceiling))
            if abs(miss) < within:
                return trial, notch, finder.slope
            if notch == trial.notch:
                break
            trial = self.code(trial.scheme, notch, try_exact)
        return trial, trial.notch, 1.0


def choose(tiles: Sequence[SourceTile], total: float, aim: Aim) -> Choice:
    """What should meet the aim in the fewest bytes, for `total` samples of which these tiles are some."""
    slices = as_real(tiles[0].pixels[:1, :1]).shape[2]
    scheme = Scheme(16, min(slices, 32), "pca" if slices > 1 else "dct", WEIGHTS, flat_tables(16))
    spreads = [float(tile.tally["high"]) / 2 - float(tile.tally["low"]) / 2 for tile in tiles]
    if aim.is_size:
        octave = math.log2(max(spreads) if max(spreads) > 0 else 1) - 2.5 - 8 * min(2**aim.value, 8)
    else:
        octave = aim.value / 2 + 2.4
    notch = round(max(NOTCHES * min(octave, 1000), LOSSLESS))
    codable = all(tile.can_code(notch) for tile in tiles)
    if max(spreads) <= 0 or not codable:
        return Choice(scheme, notch, 1.0, not codable)

    richest = _Sample([tiles[int(np.argmax([_roughness(tile) for tile in tiles]))]], total)
    sample = _Sample(tiles, total)
    trial, notch, _ = sample.solve(sample.code(scheme, notch), aim, 0.7, False)
    best = _best_scheme(richest, trial if len(tiles) == 1 else richest.code(trial.scheme, trial.notch))
    try_exact = richest.tiles[0].exact.layers.raw_bytes < 2 * best.size
    # Exact tiles cap a size. An error is better aimed at without them: they only leave some of it unused.
    capped = try_exact and aim.is_size
    trial = best if len(tiles) == 1 and not capped else sample.code(best.scheme, notch, capped)
    trial, notch, slope = sample.solve(trial, aim, 0.01 if sample.samples == total else 0.06, capped)
    return Choice(trial.scheme, notch, min(max(slope, 0.3), 4), try_exact)


def _roughness(tile: SourceTile) -> int:
    """How many of some samples differ from their neighbour: 0 for an empty tile."""
    pixels = tile.pixels[::7]
    differs = pixels[:, 1:] != pixels[:, :-1]
    return int(np.count_nonzero(differs if tile.codes is None else differs & (tile.codes[::7, 1:] == 0)))


def _best_scheme(sample: _Sample, best: _Trial) -> _Trial:
    """Change one thing at a time, for as long as that lowers bits plus the price of the error."""

    def cost(trial: _Trial) -> float:
        return 8 * trial.size + 2 ** min(trial.log_error - 2 * trial.notch / NOTCHES, 100) / 0.13

    def better(**change: object) -> bool:
        nonlocal best
        scheme = replace(best.scheme, **change)  # type: ignore[arg-type]
        trial = sample.code(replace(scheme, tables=flat_tables(scheme.block)), best.notch)
        best = min(best, trial, key=cost)
        return best is trial

    def climb(name: str, options: Sequence[int]) -> None:
        start = options.index(getattr(best.scheme, name))
        for run in (options[:start][::-1], options[start + 1 :]):
            for option in run:
                if not better(**{name: option}):
                    break

    tile = sample.tiles[0]
    slices = as_real(tile.pixels[:1, :1]).shape[2]
    climb("block", BLOCKS)
    if slices > 4:
        climb("group", sorted({min(group, slices) for group in GROUPS}))
        better(transform="dct")
    if (learnt := _learn(tile, best.scheme.block, step_of(best.notch))) is not None:
        better(learnt=learnt)
    return best


def _learn(tile: SourceTile, block: int, step: float) -> Numbers | None:
    """Bases for the columns and the rows of a block, from lines through the tile."""
    pixels, bases = tile.filled(), []
    if min(pixels.shape[:2]) < block:
        return None
    stride = max(1, pixels.size // 2**18) | 1
    for lines in (pixels.transpose(1, 2, 0), pixels.transpose(0, 2, 1)):
        some = lines[::stride, :, : lines.shape[2] // block * block]
        bases.append(learn_block(np.divide(some, step, dtype=np.float64).reshape(-1, block)))
    return np.stack(bases)
