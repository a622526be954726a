import json
import math
import os
import shutil
import signal
import time
from collections import Counter

import numpy as np
import pytest
from PIL import Image

import stpdask
from stpdask.base import compiling
from stpdask.passes import runner
from stpdask.sweeps import calling
from stpdask.sweeps.results import QUALITY
from tests.pictures import noise, photograph
from tests.sweeps.sweeping import sweep, table
from tests.system import contents, one_line, started, until


@pytest.fixture
def passes(monkeypatch):
    """How often each pass ran."""
    counts, real = Counter(), runner.Run.execute

    def execute(self, step):
        counts[step.name] += 1
        return real(self, step)

    monkeypatch.setattr(runner.Run, "execute", execute)
    return counts


def test_ranks_share_one_staging_basis_projection_and_svd(passes, as_if_large):
    Image.fromarray(photograph(1200, 1300)).save("a.png")
    ranks = [1, 2, 4, 8, 16, 32, 64, [40, 0, 0]]
    rows = sweep({"block": 3, "rank": ranks, "solver": "randomized"}, "a.png", metrics="model_error").runs
    assert (passes["stage"], passes["project"], passes["factor"], passes["compare"]) == (1, 1, 1, 0)
    for rank, row in zip(ranks, rows, strict=True):
        alone = stpdask.decompose("a.png", block=3, rank=rank, solver="randomized")
        assert row.relative_error == pytest.approx(alone.model_error, rel=0.01)
        assert (row.cr, row.shared, row.error_kind, row.psnr) == (alone.cr, True, "model", None)
        assert stpdask.open(f"out/{row.store}").block_rank == alone.block_rank


def test_unshared_repeats_each_do_all_the_work(passes):
    rows = sweep({"block": 4, "rank": [2, 3]}, share=False, repeats=3, keep_stores=False).runs
    assert (passes["project"], passes["factor"], passes["compare"]) == (6, 6, 2)
    assert [(row.shared, row.store, row.stored_bytes > 0) for row in rows] == [(False, None, True)] * 2
    assert not any("zarr.json" in name for name in contents("out"))


def test_rows_hold_what_evaluate_measures(folder):
    source = {"path": "a.npy", "crop": "10:150,20:200"}
    report = sweep([{"block": "4x6", "rank": 9}, {"max_error": 0.1}, {"psnr": 30}], source)
    assert report.runs == json.loads((folder / "out" / "results.json").read_text())
    for row, written in zip(report.runs, table(), strict=True):
        measured = stpdask.evaluate(photograph(200, 301)[10:150, 20:200], f"out/{row.store}")
        for name in (*QUALITY, "stored_bytes", "compression_ratio"):
            assert float(written[name]) == row[name] == pytest.approx(measured[name])
        assert row.seconds > 0 and row.peak_memory_bytes > 1e7 and row.block
    assert (report.runs[2].target_psnr, report.runs[2].cr) == (30, None)
    again = stpdask.sweep("out/config.resolved.yaml")
    assert (again.computed, again.runs) == (0, report.runs)


def test_restorations_are_scored_against_the_clean_input(folder):
    clean = photograph(64, 80)
    np.save("a.npy", clean)
    with pytest.warns(stpdask.StpdaskWarning, match="add_noise=20: .*only copied"):
        half, most, noisy = sweep([{"drop_samples": [0.5, 0.8]}, {"add_noise": 20}], metrics="psnr").runs
    restored = stpdask.read(f"out/{half.store}").data.compute()
    assert half.psnr == pytest.approx(10 * np.log10(255**2 / np.mean((restored - clean.astype(float)) ** 2)))
    assert half.filled == pytest.approx(clean.size / 2, rel=0.05) and half.psnr > most.psnr > 20
    assert (half.command, half.drop_samples, half.stored_bytes) == ("restore", 0.5, None)
    assert noisy.psnr == pytest.approx(20 * np.log10(255 / 20), abs=0.7)  # nothing asked for its removal
    assert "only copied" in noisy.warnings[0] and "only copied" in table()[2]["warnings"]
    assert (folder / "out" / "report.html").read_text().count("data:image/svg") == 2


def test_inputs_take_the_read_settings():
    picture = photograph(40, 60)
    np.savez("two.npz", dark=picture // 4, light=picture)
    picture.tofile("a.bin")
    raw = {"path": "a.bin", "shape": [40, 60, 3], "dtype": "uint8"}
    inputs = [raw, *({"path": "two.npz", "name": name, "variable": name} for name in ("light", "dark"))]
    raw, light, dark = sweep({"block": 4, "rank": 2}, inputs).runs
    assert raw.psnr == pytest.approx(light.psnr) and dark.psnr == pytest.approx(light.psnr + 12, abs=0.5)
    assert stpdask.sweep("out/config.resolved.yaml").computed == 0


def test_a_matrix_is_found_beside_the_file_and_known_by_its_entries(folder):
    (folder / "sub").mkdir()
    (folder / "sub" / "s.yaml").write_text(
        "inputs: ../a.npy\nmetrics: model_error\ngrid: {block: 4, rank: [2, 3], transform: [identity, m.npy]}"
    )
    np.save("sub/m.npy", np.eye(3))
    errors = [row.model_error for row in stpdask.sweep("sub/s.yaml").runs]
    assert errors[::2] == pytest.approx(errors[1::2], rel=1e-3)
    np.save("sub/m.npy", np.eye(3)[::-1])
    assert stpdask.sweep("sub/s.yaml").computed == 2


def test_bounds_and_targets_for_each_slice_are_settings():
    np.save("a.npy", photograph(64, 80))
    grid = [{"max_abs_error": [0, 3]}, {"lossless": True}, {"psnr": 35, "per": "C", "effort": "low"}]
    exact, bounded, lossless, each = sweep(grid, {"path": "a.npy", "axes": "YXC"}).runs
    assert (exact.target_max_abs_error, exact.psnr, lossless.lossless, lossless.max_abs_error) == (
        0,
        math.inf,
        True,
        0,
    )
    assert 0 < bounded.max_abs_error <= bounded.target_max_abs_error == 3
    assert (each.per, each.effort) == ("C", "low") and each.worst_slice_psnr >= 35


def test_an_exact_copy_has_an_infinite_psnr(folder):
    np.save("a.npy", np.full((30, 30), 7, "uint8"))
    assert sweep({"block": 2, "rank": 1}).runs[0].psnr == float(table()[0]["psnr"]) == math.inf
    assert json.loads((folder / "out" / "results.json").read_text())[0]["psnr"] is None


def test_compiling_is_no_part_of_the_seconds(monkeypatch):
    def compile_first(*arguments, **options):
        result = stpdask.decompose(*arguments, **options)
        time.sleep(0.2)
        compiling.record(time.perf_counter() - start)
        return result

    start = time.perf_counter()
    monkeypatch.setattr(calling, "decompose", compile_first)
    assert sweep({"block": 4, "rank": 2}, metrics="model_error").runs[0].seconds < 0.2


@pytest.mark.parametrize("kind", ["picture", "noise", "holes"])
def test_a_run_agrees_with_itself_whatever_ran_beside_it(kind):
    data = noise((400, 500, 3)) if kind == "noise" else photograph(400, 500).astype("float32")
    if kind == "holes":
        data[noise(data.shape) > 1] = np.nan
    np.save("a.npy", data)
    grid = {"block": 2, "rank": 10, "solver": "randomized"}

    def run(output, ranks, **keys):
        row = sweep(grid | {"rank": ranks}, output=output, metrics="psnr", **keys).runs[0]
        return row, stpdask.open(f"{output}/{row.store}").singular_values()

    alone, sigma = run("alone", [10])
    beside, shared_sigma = run("beside", [10, 11, 60])
    assert beside.id == alone.id and beside.relative_error == pytest.approx(alone.relative_error, rel=0.01)
    assert shared_sigma[:, :5] == pytest.approx(sigma[:, :5], rel=0.01)
    again, same_sigma = run("beside", [10, 11, 60], share=False)
    assert again.relative_error == pytest.approx(alone.relative_error, rel=1e-6)
    assert same_sigma == pytest.approx(sigma, rel=1e-5)


def test_a_dry_run_names_the_runs_that_cannot_work(folder):
    grid = [
        {"block": 4, "rank": [50, 51, [3, 2]]},
        {"block": 2, "rank": 1, "terms": 5},
        {"block": 4, "max_cr": 1e-9},
        {"psnr": 30, "per": "T"},
        {"drop_pixels": 0.5},
    ]
    with pytest.warns(stpdask.StpdaskWarning, match=r"5 run\(s\) cannot work.*run 2 of 7 .*rank=51"):
        rows = sweep(grid, options={"dry_run": True}).runs
    assert [row.status for row in rows] == ["new", *["impossible"] * 5, "new"]
    assert not (folder / "out").exists()
    real = sweep(grid[:-1]).runs
    assert [row.message for row in rows[:-1]] == [row.message for row in real] and "above 50" in rows[
        1
    ].message


def test_an_input_gives_the_range_of_its_figures_and_of_a_psnr_target():
    np.save("a.npy", photograph(64, 80).astype("uint16"))
    source = {"path": "a.npy", "data_range": 4095}
    factored, coded, own = sweep(
        [{"block": 2, "rank": 3}, {"psnr": 60, "data_range": [None, 99]}], source
    ).runs
    plain = stpdask.evaluate("a.npy", f"out/{factored.store}", data_range=4095)
    assert (factored.data_range, factored.psnr, factored.ssim) == (4095, plain.psnr, plain.ssim)
    assert 60 <= coded.psnr < 62 and own.data_range == 99
    assert sweep({"block": 2, "rank": 3}, source | {"data_range": 255}).runs[0].psnr < factored.psnr - 24


def test_spectral_figures_come_on_request():
    np.save("a.npy", noise((30, 40, 12)) + 5)
    assert sweep({"block": 2, "rank": 3}).runs[0].sam is None
    row, exact = sweep([{"block": 2, "rank": 3}, {"lossless": True}], metrics="sam,mpsnr").runs
    measured = stpdask.evaluate("a.npy", f"out/{row.store}", metrics="sam,mpsnr")
    assert (row.sam, row.mpsnr, exact.sam, exact.mpsnr) == (measured.sam, measured.mpsnr, 0, math.inf)


def test_a_second_call_runs_only_what_is_new_or_stale(passes):
    grid = {"block": 4, "rank": [2, 3]}
    first = sweep(grid, metrics="psnr")
    passes.clear()
    assert sweep(grid, metrics="psnr").runs == first.runs and not passes
    grid["rank"].append(4)
    assert [row.status for row in sweep(grid, metrics="psnr", options={"dry_run": True}).runs] == [
        "done",
        "done",
        "new",
    ]
    assert sweep(grid, metrics="psnr").computed == 1
    shutil.rmtree(f"out/{first.runs[0].store}")
    assert sweep(grid, metrics="psnr").computed == 1
    assert sweep(grid).computed == 3
    np.save("a.npy", photograph(200, 301)[::-1] // 2)
    assert sweep(grid).computed == 3
    assert sweep(grid, share=False).computed == 3


def test_an_upgrade_keeps_runs_unless_results_change(monkeypatch):
    grid = {"block": 4, "rank": 2}
    assert sweep(grid).computed == 1
    monkeypatch.setattr("stpdask.sweeps.records.VERSION", "99")
    assert sweep(grid).computed == 0
    monkeypatch.setattr("stpdask.sweeps.records.RESULTS", 99)
    assert sweep(grid).computed == 1


def test_broken_runs_fail_alone_and_are_tried_again(cli, folder):
    (folder / "broken.npy").write_bytes((folder / "a.npy").read_bytes()[:999])
    (folder / "s.yaml").write_text(
        "output: out\ninputs: [broken.npy, a.npy, gone/*.tif]\ngrid: {block: 4, rank: [2, 3, 99]}"
    )
    finished = cli("sweep", "s.yaml")
    one_line(finished, 1, "7 of 9 runs failed")
    assert "FAILED" in finished.stderr.splitlines()[0] and "decompose block=4x4 rank=3" in finished.stdout
    rows = table()
    assert [row["status"] for row in rows] == ["failed"] * 3 + ["ok", "ok"] + ["failed"] * 4
    assert (
        "broken.npy" in rows[0]["message"]
        and "above 50" in rows[5]["message"]
        and "gone" in rows[6]["message"]
    )
    assert all(rows[3][name] for name in ("psnr", "ssim", "cr", "seconds"))
    np.save("broken.npy", noise((400, 400)))
    mended = stpdask.sweep("s.yaml")
    assert (mended.ok, mended.computed) == (5, 7)


def test_fail_fast():
    report = sweep({"block": 4, "rank": [2, 3]}, ["gone.npy", "a.npy"], {"fail_fast": True})
    assert (report.ok, report.failed, report.pending) == (0, 1, 3)


def test_somebody_elses_results_are_not_replaced(folder):
    (folder / "out").mkdir()
    (folder / "out" / "results.csv").write_text("mine")
    with pytest.raises(stpdask.InputError, match="no sweep wrote"):
        sweep({"block": 4, "rank": 2})
    assert contents("out") == {"results.csv": b"mine"}


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_sweep_keeps_its_finished_runs(folder, number):
    (folder / "s.yaml").write_text(
        f"output: out\nfigures: none\ninputs: a.npy\ngrid: {{block: {list(range(2, 10))}, rank: 2}}"
    )
    with started("sweep", "s.yaml") as run:
        until(lambda: len(list(folder.glob("out/.*/runs/*.json"))) >= 3, "three runs")
        os.killpg(run.pid, number)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    records = [json.loads(path.read_text()) for path in folder.glob("out/.*/runs/*.json")]
    assert {record["status"] for record in records} == {"ok"}
    report = stpdask.sweep("s.yaml")
    assert (report.ok, report.computed) == (8, 8 - len(records))
    assert not list(folder.glob("out/.*/work/*"))
