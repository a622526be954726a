"""Code every tile once, then code again as few as it takes to land on the target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stpdask.kernels.coding.bits import Numbers
from stpdask.kernels.coding.choice import Choice
from stpdask.kernels.coding.roots import RootFinder
from stpdask.kernels.coding.scheme import LOSSLESS, NOTCHES, Scheme
from stpdask.kernels.coding.tables import coded_bits, fit_tables
from stpdask.kernels.coding.tally import TALLY, Tally, log_sum
from stpdask.passes.compress.code import Round, Rounds
from stpdask.passes.compress.target import OVERSHOOT, Target

MAX_TRIES = 16
SIZE_TOLERANCE = math.log2(1.012)
REFIT_SAVING = 0.01
"""Tables from the sample are replaced if those of the whole input would save this share of the stream."""
MAX_JUMP = NOTCHES // 4
"""The steps of two tiles differ by at most this, which is 19%."""


@dataclass(frozen=True)
class State:
    """A coding of every tile."""

    scheme: Scheme
    rounds: Numbers
    """The round that coded each."""
    notches: Numbers
    tallies: Tally


class Steering:
    """`weigh` gives the bytes on disk of a state's store, after the rounds of those names."""

    def __init__(
        self, target: Target, tiles: int, rounds: Rounds, weigh: Callable[[State, list[str]], int]
    ) -> None:
        self._target, self._rounds, self._weigh = target, rounds, weigh
        self._tiles = np.arange(tiles)
        self._usable: list[Round] = []

    def run(self, choice: Choice) -> State:
        """The best state found. It keeps a promise of quality; a size is the caller's to check."""
        state = self._reach(choice, np.full(len(self._tiles), choice.notch))
        if (scheme := self._refitted(state)) is not None:
            self._usable = [self._rounds.refit(self._usable[0], choice.scheme, scheme)]
            choice = replace(choice, scheme=scheme)
            state = self._reach(choice, state.notches)

        finder, shift, jump = RootFinder(choice.slope), 0.0, self._jump(state)
        # Each tile moves to the next step at its own point, so a small shift changes only a few of them.
        points = (self._tiles * (math.sqrt(5) - 1) / 2 + 0.5) % 1
        best = state
        for _ in range(MAX_TRIES):
            miss = self._miss(state)
            best = min(best, state, key=self._rank)
            if abs(miss) <= (SIZE_TOLERANCE if self._target.size else OVERSHOOT / 2) and self._keeps(state):
                return state
            if self._is_stuck(state, miss, best, choice.try_exact):
                break
            shift = finder.next(shift, miss)
            notches = choice.notch + jump * np.floor(shift * NOTCHES / jump + points).astype(np.int64)
            state = self._reach(choice, notches)
        best = min(best, state, key=self._rank)
        return best if self._keeps(best) else self._reach(choice, np.full(len(self._tiles), LOSSLESS))

    def _reach(self, choice: Choice, notches: Numbers) -> State:
        """Code those tiles that no round has coded at their notch."""
        rounds, tallies = np.full(len(notches), -1), np.empty(len(notches), TALLY)

        def take(done: Round) -> None:
            same = done.notches == notches[done.tiles]
            rounds[done.tiles[same]] = done.number
            tallies[done.tiles[same]] = done.tallies[same]

        for done in self._usable:
            take(done)
        if len(missing := np.flatnonzero(rounds < 0)):
            self._usable.append(self._rounds.code(choice, missing, notches[missing]))
            take(self._usable[-1])
        return State(choice.scheme, rounds, notches, tallies)

    def _refitted(self, state: State) -> Scheme | None:
        old, histogram = state.scheme, self._usable[-1].histogram
        new = replace(old, tables=fit_tables(histogram, old.block))
        before, after = (coded_bits(histogram, s.tables, s.block) / 8 + len(s.to_bytes()) for s in (old, new))
        return new if before - after > REFIT_SAVING * state.tallies["lengths"].sum() + 50 else None

    def _jump(self, state: State) -> int:
        """Small enough that no single tile can carry the total across the tolerance."""
        tallies = state.tallies
        scales = tallies["peak"] / (tallies["peak"].max() or 1)
        shares = tallies["lengths"].sum(axis=1) if self._target.size else tallies["error"] * scales**2
        return int(min(MAX_JUMP, 24 * shares.sum() / shares.max())) if shares.max() and len(shares) > 1 else 1

    def _excess(self, state: State) -> float:
        """Octaves of squared error above what is allowed."""
        error = log_sum(state.tallies, "error")
        return error if error == -math.inf else error - self._target.log_allowance(state.tallies)

    def _miss(self, state: State) -> float:
        """Octaves from the middle of what is acceptable. It rises with the step."""
        if self._target.size:
            return math.log2(self._target.size / self._weigh(state, self._rounds.names))
        return self._excess(state) + OVERSHOOT / 2

    def _keeps(self, state: State) -> bool:
        return self._target.size is not None or self._excess(state) <= 0

    def _rank(self, state: State) -> tuple[bool, float]:
        if self._target.size:
            return False, abs(self._miss(state))
        return not self._keeps(state), state.tallies["lengths"].sum()

    def _is_stuck(self, state: State, miss: float, best: State, try_exact: bool) -> bool:
        """Whether there is nothing to gain from a step in the direction that is called for."""
        tallies = state.tallies
        plain, size = not tallies["symbols"].any(), tallies["lengths"].sum()
        octaves = state.notches / NOTCHES - math.log2(tallies["peak"].max() or 1)
        if self._target.size and miss > 0:
            return plain and not tallies["error"].any() and octaves.max() < -12
        if self._target.size:
            return plain and octaves.min() > 7
        if not self._keeps(state):
            return self._keeps(best) and size > 0.995 * best.tallies["lengths"].sum()
        if try_exact and not tallies["error"].any():
            return True
        return plain and (size < 1000 + 64 * len(tallies) or octaves.min() > 7)
