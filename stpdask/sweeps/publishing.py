"""Writing a sweep's results, summaries, figures and report from the records of its runs."""

import time
from collections.abc import Callable
from functools import partial

from stpdask.api.batch.many import a_few
from stpdask.api.results.sources import OLD_DEFAULT
from stpdask.base.errors import cause_of
from stpdask.base.messages import Message
from stpdask.base.progress import Progress
from stpdask.base.report import Report
from stpdask.sweeps.curves import Curve, Mark, curves_of, curves_of_means, mark_of_run
from stpdask.sweeps.execution import Execution
from stpdask.sweeps.figures import MEAN, file_stems, quality_plots
from stpdask.sweeps.grid import Point
from stpdask.sweeps.latex import summary_tex
from stpdask.sweeps.plotting import lacks_glyphs
from stpdask.sweeps.products import Products
from stpdask.sweeps.ranking import ranked_table
from stpdask.sweeps.records import Records
from stpdask.sweeps.report import Page, render_report
from stpdask.sweeps.results import row_of, write_results
from stpdask.sweeps.singular_values import singular_value_plot
from stpdask.sweeps.summary import summarise, summary_csv

MAX_DRAWN_INPUTS = 40
"""An input has twenty files, which take seconds to draw. Of more inputs they are drawn only on request."""


def publish(execution: Execution, stopped: bool) -> list[Report]:
    """Write the results of every run and all that is made from them, and return the rows.

    One process at a time reads the records and writes the results, so the last to finish has them all.
    A sweep that is being `stopped` has no time for figures.
    """
    records = execution.records
    records.free_room()
    while True:
        with records.claim("results") as mine:
            if mine:
                rows = [_row(execution, point) for point in records.config.listed]
                write_results(records, rows)
                if any(row.status == "pending" for row in rows):  # other processes may still need it
                    records.reserve_room()
                _Edition(records, rows, execution.session.progress).write(stopped)
                return rows
        time.sleep(0.2)


def _row(execution: Execution, point: Point) -> Report:
    records = execution.records
    status = execution.status(point)
    record = None
    if status == "done":
        record = records.finished(point)
    elif status == "outdated":
        record = {
            "status": "pending",
            "message": Message(f"{records.store(point)} {OLD_DEFAULT}").for_caller(),
        }
    elif status == "failed" and not point.input.optional:
        record = records.read(point)
    return row_of(records.config, point, record or {"status": "pending"})


class _Edition:
    """All that is made from the rows. It takes much more room than they do, so the disk may refuse it."""

    def __init__(self, records: Records, rows: list[Report], progress: Progress) -> None:
        self._records = records
        self._rows = rows
        self._progress = progress
        self._products = Products(records)
        self._means = summarise(records.config, rows)
        self._table = ranked_table(self._means)
        marks: dict[str, list[Mark]] = {}
        for point, row in zip(records.config.listed, rows, strict=True):
            if row.status == "ok":
                marks.setdefault(row.input, []).append(mark_of_run(point, row))
        self._curves = {name: curves_of(runs) for name, runs in marks.items()}
        self._mean_curves: list[Curve] = []
        if len(records.config.inputs) > 1:
            self._mean_curves = curves_of_means(self._means)

    def write(self, stopped: bool) -> None:
        self._try("summary.csv and summary.tex", self._write_summaries)
        self._try("report.html", self._write_report)
        if not stopped:
            with self._progress.doing("drawing the figures"):
                self._try("figures", self._write_figures)
            self._try("its record of files", self._products.remove_outdated)
        self._warn_of_displaced()

    def _try(self, name: str, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            self._progress.warn(
                f"{self._records.root.name}/{name} cannot be written: {cause_of(error)}; "
                "results.csv has every row"
            )

    def _write_summaries(self) -> None:
        self._products.write("summary.csv", partial(summary_csv, self._means))
        self._products.write("summary.tex", partial(summary_tex, self._table))

    def _write_report(self) -> None:
        page = Page(self._rows, self._table, self._mean_curves, self._curves)
        render = partial(render_report, self._records, page, self._styles())
        try:
            self._products.write("report.html", render, made_from=(self._records.root.name, self._rows))
        except OSError:
            self._records.root.remove("report.html")  # it would show other rows
            raise

    def _styles(self) -> dict[str, int]:
        """Number the curves' names, so that each looks the same in every plot."""
        curves = [curve for some in (self._mean_curves, *self._curves.values()) for curve in some]
        return {name: style for style, name in enumerate(dict.fromkeys(curve.name for curve in curves))}

    def _write_figures(self) -> None:
        config = self._records.config
        styles = self._styles()
        if config.figures == "none":
            return
        for ending, plot in quality_plots(self._mean_curves, styles):
            plot.write(self._products, f"{MEAN}-{ending}")
        stems = file_stems([source.name for source in config.inputs])
        for name in self._drawn_inputs():
            for ending, plot in quality_plots(self._curves[name], styles):
                plot.write(self._products, f"{stems[name]}-{ending}")
            if values := singular_value_plot(self._records, self._curves[name], styles):
                values.write(self._products, f"{stems[name]}-singular-values")
        if odd := [name for name in styles if not name.isascii() and lacks_glyphs(name)]:
            self._progress.warn(f"the figures' font lacks letters of {a_few(odd)}; give another 'label'")

    def _drawn_inputs(self) -> list[str]:
        config = self._records.config
        names = list(self._curves)
        if config.figures == "mean" and len(config.inputs) > 1:
            return []
        if config.figures is None and len(names) > MAX_DRAWN_INPUTS:
            self._progress.warn(
                f"figures/ has the mean and the first {MAX_DRAWN_INPUTS} of {len(names)} inputs; "
                "'figures: all' draws the others too, and 'figures: mean' none"
            )
            return names[:MAX_DRAWN_INPUTS]
        return names

    def _warn_of_displaced(self) -> None:
        if displaced := self._products.displaced:
            moves = [
                f"{name} (the sweep's is {beside or 'not written'})" for name, beside in displaced.items()
            ]
            self._progress.warn(
                f"{self._records.root.name} has files that are not as a sweep wrote them, and they are "
                f"left alone: {a_few(moves)}; move one away to give its name back"
            )
