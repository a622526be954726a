import re
import shutil
import statistics
import subprocess
from pathlib import Path

import numpy as np
import pytest

import stpdask
from stpdask.base.settings import RunSettings, SweepSettings
from stpdask.sweeps import config, curves, figures, plotting, publishing
from tests.pictures import photograph
from tests.sweeps.sweeping import sweep, table
from tests.system import contents, need

INPUTS = ["a.npy", "b.npy"]


@pytest.fixture(autouse=True)
def second_input(folder):
    np.save("b.npy", photograph(64, 80) // 2)


def tex_rows():
    text = Path("out/summary.tex").read_text()
    groups = text.split("\\bottomrule")[0].split("\\midrule\n")[1:]
    return [
        [line.removesuffix(r" \\").split(" & ") for line in group.splitlines() if " & " in line]
        for group in groups
    ]


def test_means_over_the_inputs_and_one_that_lacks_some():
    rows = sweep({"label": "ours", "block": 4, "rank": [2, 30]}, INPUTS).runs
    whole, partial = table("summary.csv")
    for name in ("psnr", "ssim", "relative_error", "cr", "stored_bytes"):
        values = [row[name] for row in rows if row.rank == 2]
        assert float(whole[name]) == pytest.approx(statistics.mean(values))
        assert float(whole[f"{name}_std"]) == pytest.approx(statistics.stdev(values))
    assert [whole[key] for key in ("label", "block", "rank", "count", "note")] == [
        "ours",
        "4x4",
        "2",
        "2",
        "",
    ]
    assert (partial["count"], partial["psnr_std"]) == ("1", "")
    assert partial["note"] == "over 1 of 2 inputs, without b.npy"
    # Its PSNR is the higher, but of another set of inputs.
    (([*_, psnr, _, _], [*_, partial_psnr, _, _]),) = tex_rows()
    assert psnr == f"\\textbf{{{float(whole['psnr']):.2f}}}"
    assert partial_psnr == f"{float(partial['psnr']):.2f}$^\\dagger$"


def test_a_setting_that_is_chosen_for_each_input_is_still_one_row():
    inputs = [{"path": "a.npy", "data_range": 100}, "b.npy"]
    rows = sweep([{"block": 2, "max_cr": 0.1}, {"psnr": 30}], inputs, metrics="psnr").runs
    assert rows[0].rank != rows[2].rank and [row["count"] for row in table("summary.csv")] == ["2", "2"]


def test_the_best_of_each_target_is_bold():
    grid = [{"label": f"b{side}", "block": side, "max_cr": [0.05, 0.1]} for side in (1, 2, 16)]
    rows = sweep([*grid, {"psnr": [25, 30]}], metrics="psnr", share=False).runs
    *at_equal_cr, others = tex_rows()
    for group, cr in zip(at_equal_cr, (0.05, 0.1), strict=True):
        best = max((row for row in rows if row.max_cr == cr), key=lambda row: row.psnr)
        assert [line[0] for line in group if "textbf" in line[4]] == [best.label]
        assert not any("textbf" in line[2] for line in group)
    assert [("textbf" in line[3], "textbf" in line[4]) for line in others] == [(True, False), (False, True)]


def test_a_method_that_misses_its_target_does_not_compete():
    Path("m.py").write_text("def f(x, max_cr):\n    return {'pixels': x, 'storage': x.size}")
    grid = [{"block": 2, "max_cr": 0.1}, {"method": "m.py:f", "with": {"max_cr": 0.1}}]
    with pytest.warns(stpdask.StpdaskWarning, match="its cr of 1 misses max_cr=0.1"):
        sweep(grid, options={"allow_code": True})
    ((ours, theirs),) = tex_rows()
    assert "textbf" in ours[4] and "textbf" not in "".join(theirs) and "ddagger" in theirs[0]


def test_means_for_different_inputs_are_different_curves():
    grid = [
        {"label": "A", "block": 2, "rank": [n, n + 2], "inputs": name} for n, name in enumerate(INPUTS, 1)
    ]
    sweep(grid, INPUTS, metrics="model_error", figures="mean")
    assert re.findall(r"<!-- (A.*) -->", Path("out/figures/mean-error-cr.svg").read_text()) == [
        "A (a.npy)",
        "A (b.npy)",
    ]


def test_a_long_legend_lies_within_the_figure_and_under_its_plot():
    series = [plotting.Series(f"a long name {n} " * 5, n, [plotting.Dot(1, n)]) for n in range(12)]
    with plotting.styled(figures.FONT_SIZE, **{"font.family": figures.FONTS}):
        figure = figures.Plot(series, "cr", "psnr")._figure
        figure.draw_without_rendering()
        legend, plot = figure.legends[0].get_window_extent(), figure.axes[0].get_tightbbox()
    assert 0 <= legend.y0 < legend.y1 <= plot.y0 and plot.y1 <= figure.bbox.y1
    assert min(legend.x0, plot.x0) >= 0 and max(legend.x1, plot.x1) <= figure.bbox.x1


def test_a_run_with_two_labels_is_done_once_and_listed_twice():
    report = sweep([{"label": "A", "block": 2, "rank": [1, 2]}, {"label": "B", "block": [2, 4], "rank": 2}])
    assert report.computed == 3 and [row.label for row in report.runs] == ["A", "A", "B", "B"]
    assert report.runs[1].id == report.runs[2].id and len(table("summary.csv")) == 4


def test_the_table_and_a_figure_compile_whatever_the_labels():
    need(shutil.which("pdflatex"), "pdflatex with booktabs")
    labels = [r"\input{/x} 50% & $a_b^2$ #1 ~", '[1] <a|b> "--" `', "* λ=µ×é ąð 字😀\x07", "=1+1\n\n_x"]
    grid = [{"label": label, "block": 2, "rank": rank} for rank, label in enumerate(labels, start=1)]
    with pytest.warns(stpdask.StpdaskWarning, match="font lacks letters of . λ"):
        sweep([*grid, {"lossless": True, "inputs": "b.npy"}], INPUTS, figures="mean", metrics="psnr")
    assert table("summary.csv")[3]["label"] == "'" + labels[3]
    Path("out/paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
        r"\input{summary}\par\includegraphics{figures/mean-psnr-cr}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    finished = subprocess.run(command, cwd="out", capture_output=True, text=True, errors="replace")
    assert finished.returncode == 0, finished.stdout[-1500:]


def test_figures_are_drawn_once_and_follow_the_sweep(folder, monkeypatch):
    grid = {"label": "ours", "block": 4, "rank": [2, 3, 5]}
    keys = {"figures": "all", "keep_stores": False}
    sweep(grid, INPUTS, **keys)
    drawn = contents("out/figures")
    plots = [f"{y}-{x}" for y in ("psnr", "ssim", "error") for x in ("cr", "rank", "bytes")]
    stems = [f"{name}-{plot}" for name in ("a-npy", "b-npy") for plot in (*plots, "singular-values")]
    stems += [f"mean-{plot}" for plot in plots]
    assert set(drawn) == {f"{stem}.{kind}" for stem in stems for kind in ("pdf", "svg")}
    assert b'width="244.8pt"' in drawn["mean-psnr-cr.svg"] and b"<!-- ours -->" in drawn["mean-psnr-cr.svg"]
    assert b"/Type3" not in drawn["mean-psnr-cr.pdf"]
    monkeypatch.setattr(figures, "saved", pytest.fail)
    monkeypatch.setattr(publishing, "render_report", pytest.fail)
    assert sweep(grid, INPUTS, **keys).computed == 0 and contents("out/figures") == drawn
    monkeypatch.undo()
    monkeypatch.chdir(folder)
    (folder / "out/figures/b-npy-psnr-cr.svg").write_text("edited")
    sweep(grid, "a.npy", **keys)
    kept = {name: data for name, data in drawn.items() if name.startswith("a-")}
    assert contents("out/figures") == kept | {"b-npy-psnr-cr.svg": b"edited"}


def test_files_that_no_sweep_wrote_are_left_alone(folder):
    grid = {"block": 4, "rank": 2}
    sweep(grid, metrics="model_error")
    shutil.rmtree("out/.stpdask-sweep/written")  # as an earlier release left the folder
    Path("out/summary.tex").unlink()
    Path("out/summary.tex").symlink_to(folder / "elsewhere.tex")
    Path("out/figures").mkdir()
    mine = {"summary.csv": b"mine", "figures/a-npy-error-cr.pdf": b"mine too", "figures/other.pdf": b"also"}
    for name, data in mine.items():
        Path("out", name).write_bytes(data)
    for rank, drawn in ((2, "all"), (3, "none")):
        with pytest.warns(stpdask.StpdaskWarning, match="summary.csv .the sweep's is summary-sweep.csv"):
            sweep(grid | {"rank": rank}, metrics="model_error", figures=drawn)
        assert mine.items() <= contents("out").items() and table("summary-sweep.csv")[0]["rank"] == str(rank)
        assert Path("out/figures/a-npy-error-cr-sweep.pdf").exists() == (drawn == "all")
    assert Path("out/summary.tex").is_symlink() and not Path("elsewhere.tex").exists()


def test_which_runs_make_a_curve():
    grid = [
        {"block": [1, 4], "rank": [2, 3]},
        {"block": 8, "rank": 2, "terms": [1, 2, 4]},
        {"psnr": [30, 40]},
        {"command": "compress"},
        {"label": "one", "block": 2, "rank": 5},
        {"label": "one", "block": 3, "rank": 9},
        {"label": "two", "block": [2, 3], "rank": [1, 2, 3]},
    ]
    points = config.load_config({"inputs": "a.npy", "grid": grid}, SweepSettings(), RunSettings()).listed
    assert {
        name: len(marks) for name, marks in curves.curves_of([curves.Mark(one, {}) for one in points])
    } == {
        "decompose block=1x1, by rank": 2,
        "decompose block=4x4, by rank": 2,
        "decompose block=8x8 rank=2, by terms": 3,
        "compress, by psnr": 2,
        "compress": 1,
        "one": 2,
        "two, block=2x2": 3,
        "two, block=3x3": 3,
    }


@pytest.mark.parametrize("name", ["stored_bytes", "cr"])
@pytest.mark.parametrize(
    "ends", [(41_000, 41_000), (41_000, 41_090), (31, 97), (21, 220), (11, 290), (3, 1e9)]
)
def test_an_axis_has_ticks_that_differ_whatever_its_range(name, ends):
    from matplotlib.figure import Figure

    with plotting.styled(8):
        axes = Figure().add_subplot()
        plotting.draw(axes, [plotting.Series("a", 0, [plotting.Dot(x, x) for x in ends])], name, name)
        axes.figure.draw_without_rendering()
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        shown = [tick.label1.get_text() for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        assert 3 <= len(shown) == len(set(shown)) <= 8 and all(re.search(r"\d", text) for text in shown)
