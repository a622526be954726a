"""Running a group: one run, or all the ranks of one input and block, from one basis and SVD."""

import errno
import statistics
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from stpdask.api.batch.many import Transcript, failure
from stpdask.api.running.session import Caller, caller, start_session
from stpdask.api.running.shared_fit import share_ranks
from stpdask.base.errors import InputError, WorkerKilledError
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.workers import Workers
from stpdask.io.versions import InputChangedError
from stpdask.store.workspace import DamagedWorkError
from stpdask.sweeps.calling import call
from stpdask.sweeps.grid import Point
from stpdask.sweeps.measuring import Measuring
from stpdask.sweeps.records import Record, Records
from stpdask.sweeps.results import RESTORED, missed_target
from stpdask.sweeps.staging import Bench, SharedInput
from stpdask.sweeps.work import Ledger, delete_work, leave


@dataclass(frozen=True)
class Sweeping:
    """What all the groups of a call have in common."""

    records: Records
    workers: Workers
    progress: Progress
    running: RunSettings
    caller: Caller
    halt: threading.Event
    report: Callable[[Point, Record], None]


def _is_lack_of_space(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        error = error.__cause__ or error.__context__
    return False


class Group:
    """One attempt at the due runs of a group that this process has claimed."""

    def __init__(self, sweeping: Sweeping, shared: SharedInput, ledger: Ledger, company: bool) -> None:
        """With `company`, other groups run on the same workers meanwhile."""
        self._sweeping = sweeping
        self._shared = shared
        self._ledger = ledger
        self._company = company
        self._config = sweeping.records.config
        if shared.is_long and not company:  # its passes are worth showing, and mix with no other's
            self._said = Transcript(sweeping.progress)
        else:
            self._said = Transcript(None)
        self._waiting: list[Point] = []
        self._resumed = False

    def run(self, points: list[Point]) -> None:
        """Report each point as soon as it is done or has failed."""
        self._waiting = list(points)
        caller.set(replace(self._sweeping.caller, workers=self._sweeping.workers, progress=self._said))
        try:
            self._begin(points)
            if points[0].command == "method":  # so that too large an input is refused before it is staged
                call(points[0], self._shared.source, self._store(points[0]), RunSettings(dry_run=True))
            bench = self._shared.bench(self._sweeping.running, self._company)
            for point in points:
                self._ledger.tallies[point.id].shared |= self._company or bench.staged
                with self._failing_alone(point):
                    self._finish_if_made(bench, point)
            while self._waiting:
                self._repeat(bench)
        except Exception as error:
            if self._is_suspect(error):
                raise
            if not self._sweeping.halt.is_set():  # what is stopped has not failed, and stays due
                self._fail(list(self._waiting), error)
        finally:
            self._ledger.close()

    def _is_suspect(self, error: Exception) -> bool:
        """Return whether a neighbour may be to blame, so that the group must be tried alone."""
        return isinstance(error, WorkerKilledError) and self._company

    @contextmanager
    def _failing_alone(self, point: Point) -> Iterator[None]:
        """Report an error in the block as this run's failure, so that the group's other runs go on."""
        try:
            yield
        except Exception as error:
            if self._is_suspect(error) or self._sweeping.halt.is_set() or point not in self._waiting:
                raise
            self._fail([point], error)

    def _begin(self, points: list[Point]) -> None:
        name = self._said.name = self._config.names[points[0].id]
        begun = bool(self._ledger.tallies)
        changed = self._ledger.begin(points, self._shared.fingerprint)
        self._resumed = begun and not changed
        if changed:
            self._sweeping.progress.note(f"{name}: starting afresh, since {' and '.join(changed)} changed")
        text = f"{points[0].input.name}  {points[0].describe()}"
        if others := len(points) - 1:
            text += f", with {others} other rank(s) from one fit"
        self._said.note(text)

    def _repeat(self, bench: Bench) -> None:
        """Make the store once more for each of the runs that have been repeated least."""
        tallies = self._ledger.tallies
        least = min(len(tallies[point.id].times) for point in self._waiting)
        due = [point for point in self._waiting if len(tallies[point.id].times) == least]
        self._said.name = self._config.names[due[0].id]
        if len(due) > 1 or due[0].id in self._ledger.fitted:
            self._from_one_fit(bench, due)
        else:
            self._make(due[0], partial(self._alone, bench, due[0]))
            self._finish_if_made(bench, due[0])

    def _from_one_fit(self, bench: Bench, due: list[Point]) -> None:
        """Fit once for all these ranks, then write and measure the store of each."""
        ledger = self._ledger
        # A fit is taken up only at the ranks that it was begun for, so runs that are done still count.
        members = {point.id for point in due} | set(ledger.fitted)
        ledger.fitted[:] = sorted(members)
        ranks = [point.settings for point in self._config.points if point.id in members]
        sharing = share_ranks(
            bench.source,
            ranks,
            due[0].input.reading,
            self._sweeping.running,
            ledger.fit_folder,
            bench.resume_key,
        )
        with ExitStack() as stack:
            self._said.warnings.clear()
            with ledger.timing(due, self._sweeping.workers):
                fit = stack.enter_context(sharing)
            for point in due:
                ledger.tallies[point.id].shared = True
                ledger.tallies[point.id].warnings += self._said.warnings
            for point in due:
                with self._failing_alone(point):
                    if refusal := fit.refusal(point.settings):
                        ledger.drop([point.id])
                        raise refusal
                    self._make(point, partial(fit.write, point.settings, self._store(point)))
                    self._finish_if_made(bench, point)
            failed = [point for point in due if point not in self._waiting and point.id in ledger.tallies]
            keep = bool(failed) and not self._waiting  # another repeat must fit anew
            leave(stack, keep)
            if not keep:
                ledger.fitted.clear()

    def _alone(self, bench: Bench, point: Point) -> float | None:
        """Make one run's store. For a method, return its seconds, which leave out keeping its pixels."""
        tally = self._ledger.tallies[point.id]
        result = call(point, bench.source, self._store(point), self._sweeping.running, bench.resume_key)
        if point.command == "restore":
            tally.figures = {name: result[name] for name in RESTORED}
        elif point.command == "method":
            tally.figures = result.figures
            return float(result.seconds)
        return None

    def _make(self, point: Point, write: Callable[[], float | None]) -> None:
        """Time one repeat of a run, unless `write` returns its own seconds."""
        ledger = self._ledger
        tally = ledger.tallies[point.id]
        self._said.name = self._config.names[point.id]
        self._said.warnings.clear()
        delete_work(self._sweeping.records, ledger.measuring_folder(point.id))
        with ledger.timing([point], self._sweeping.workers):
            seconds = write()
        if seconds is None:
            seconds = tally.seconds
        tally.times.append(seconds)
        tally.seconds = 0
        tally.warnings += self._said.warnings
        ledger.save()

    def _finish_if_made(self, bench: Bench, point: Point) -> None:
        """Measure a run and report it, if all its repeats are done."""
        tally = self._ledger.tallies[point.id]
        if len(tally.times) < self._config.repeats:
            return
        self._said.name = self._config.names[point.id]
        with start_session(self._sweeping.running) as session:
            folder = self._ledger.measuring_folder(point.id)
            measuring = Measuring(session, self._config, bench, point, folder)
            measure = measuring.of_store if point.makes_model else measuring.of_pixels
            figures = measure(self._store(point))
        if miss := missed_target(point, figures | tally.figures):
            tally.warnings.append(miss)
        kept_store = tally.store if self._config.keep_stores else None
        facts = {
            "seconds": round(statistics.median(tally.times), 3),
            "attempts": tally.attempts,
            "peak_memory_bytes": tally.peak_memory_bytes,
            "shared": tally.shared,
            "warnings": list(dict.fromkeys(tally.warnings)),
            "store": kept_store,
        }
        self._waiting.remove(point)
        self._sweeping.report(point, {"status": "ok", **figures, **tally.figures, **facts})
        self._ledger.drop([point.id])

    def _fail(self, points: list[Point], error: Exception) -> None:
        """Report a failure. Work stays if a later attempt can use it, and no other run needs its room."""
        self._sweeping.workers.client()  # raises if it has closed, which is no fault of these runs
        damaged = isinstance(error, DamagedWorkError | InputChangedError)
        self._shared.damaged |= damaged
        # A run that was going well may be refused for a mistake in the new call, such as too little memory.
        refused = isinstance(error, InputError) and not self._resumed
        for point in points:
            tally = self._ledger.tallies.get(point.id)
            has_a_repeat = tally is not None and bool(tally.times)
            if damaged or _is_lack_of_space(error) or (refused and not has_a_repeat):
                self._ledger.drop([point.id])
            self._waiting.remove(point)
            self._sweeping.report(point, failure(error))

    def _store(self, point: Point) -> str:
        return self._sweeping.records.store_location(point)
