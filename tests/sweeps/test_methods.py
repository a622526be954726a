import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

import stpdask
from tests.pictures import photograph
from tests.sweeps.sweeping import sweep, table
from tests.system import ROOT, one_line

ALLOWED = {"allow_code": True}
SHIFT = """
def shift(array, by=0, **others):
    moved = array + float(by)
    array[:] = 0
    return {"pixels": moved, "storage": array.size // 4, "stored_bytes": 1000}
"""


def method(text, name="m.py"):
    Path(name).write_text(text)


def test_a_method_is_swept_and_scored_like_any_run():
    method(SHIFT)
    grid = {"method": "m.py:shift", "with": {"by": [0.4, 3, 300], "ranks": [[2, 3]], "p": math.inf}}
    rounded, moved, clipped = sweep(grid | {"label": "mine"}, options=ALLOWED).runs
    picture = np.load("a.npy")
    assert (rounded.psnr, rounded.relative_error, clipped.max_abs_error) == (math.inf, 0, 255 - picture.min())
    measured = stpdask.evaluate(picture, np.minimum(picture.astype(int) + 3, 255).astype("uint8"))
    assert (moved.psnr, moved.ssim) == (measured.psnr, measured.ssim)
    assert stpdask.evaluate("a.npy", f"out/{moved.store}").psnr == moved.psnr
    assert (moved.cr, moved.stored_bytes, moved.compression_ratio) == (0.25, 1000, picture.size / 1000)
    written = [table()[1][key] for key in ("label", "method", "with_by", "with_ranks", "with_p")]
    assert written == ["mine", "m.py:shift", "3", "2,3", "inf"]
    again = stpdask.sweep("out/config.resolved.yaml", allow_code=True)
    assert (again.computed, again.runs) == (0, [rounded, moved, clipped])


def test_the_text_is_part_of_the_id_and_the_place_and_the_label_are_not():
    method(SHIFT)
    first = sweep({"method": "m.py:shift"}, options=ALLOWED).runs[0]
    method(SHIFT, "moved.py")
    assert sweep({"method": "moved.py:shift", "label": "new"}, options=ALLOWED).computed == 0
    method(SHIFT.replace("by=0", "by=5"))
    edited = sweep({"method": "m.py:shift"}, options=ALLOWED).runs[0]
    assert edited.id != first.id and (first.max_abs_error, edited.max_abs_error) == (0, 5)


def test_each_method_gets_the_helpers_beside_it_as_they_are_now():
    def sizes(**steps):
        for name, step in steps.items():
            Path(name).mkdir(exist_ok=True)
            method(f"SIZE = {step}", f"{name}/helper.py")
            method(
                "import helper\ndef f(x):\n    return {'pixels': x, 'storage': helper.SIZE}", f"{name}/m.py"
            )
        return [row.storage for row in sweep({"method": ["x/m.py:f", "y/m.py:f"]}, options=ALLOWED).runs]

    assert sizes(x=1, y=2) == [1, 2] and sizes(x=3) == [3, 2]


def test_a_file_runs_no_code_by_itself(cli, folder):
    method("open('ran', 'w')\n" + SHIFT)
    Path("s.yaml").write_text("inputs: a.npy\ngrid:\n- {rank: 1}\n- method: m.py:shift")
    one_line(cli("sweep", "s.yaml"), 2, "s.yaml, line 4", "--allow-code")
    for options in ({}, {"dry_run": True}, {"set": "allow_code=true"}):
        with pytest.raises(stpdask.InputError, match=r"allow.code"):
            stpdask.sweep("s.yaml", **options)
    assert stpdask.sweep("s.yaml", dry_run=True, allow_code=True).due == 2
    assert sorted(path.name for path in folder.iterdir()) == ["a.npy", "m.py", "s.yaml"]


FAULTS = {
    "1 / 0": "m.py:f, line 4: ZeroDivisionError",
    "__import__('sys').exit(3)": "SystemExit: 3",
    "x": "must return a mapping",
    "{'pixels': x}": "'storage' (a count of numbers) or 'stored_bytes'",
    "{'pixels': x, 'storage': -1}": "-1 as 'storage'",
    "{'pixels': x, 'stored_bytes': b'data'}": "b'data' as 'stored_bytes'",
    "{'pixels': x.T, 'storage': 1}": "shape (3, 301, 200) for an input of (200, 301, 3)",
    "{'pixels': x * 1j, 'storage': 1}": "complex128",
    "{'pixels': x * float('nan'), 'storage': 1}": "NaN or infinity where",
}


def test_a_fault_fails_its_run_alone(folder):
    method(
        "def f(x, code):\n    if not code:\n        return {'pixels': x, 'storage': 1}\n    return eval(code)"
    )
    method("def f(:", "broken.py")
    grid = [{"method": "m.py:f", "with": {"code": [*FAULTS, ""]}}, {"method": ["broken.py:f", "m.py:g"]}]
    *faulty, sound, broken, absent = sweep(grid, options=ALLOWED).runs
    for row, words in zip(faulty, FAULTS.values(), strict=True):
        assert row.status == "failed" and words in row.message
    assert "line 1: not valid Python" in broken.message and "defines no 'g'" in absent.message
    assert [path.name for path in (folder / "out" / "stores").iterdir()] == [f"{sound.id}.zarr"]


def test_a_method_gets_the_inputs_own_axes_and_its_holes_count_for_nothing():
    stack = photograph(40, 60).transpose(2, 0, 1).astype("int16")
    stack[:, :10] = -999
    tifffile.imwrite("s.tif", stack, photometric="minisblack", metadata={"axes": "ZYX"})
    method(
        "import numpy as np\ndef f(x):\n    assert x.shape == (3, 40, 60) and x.dtype == 'int16'\n"
        "    return {'pixels': np.where(x == -999, np.nan, x + 2), 'storage': 1, 'steps': 7}"
    )
    with pytest.warns(stpdask.StpdaskWarning, match="also returned 'steps'"):
        (row,) = sweep({"method": "m.py:f"}, {"path": "s.tif", "nodata": -999}, ALLOWED).runs
    assert row.max_abs_error == 2
    assert np.array_equal(
        stpdask.read(f"out/{row.store}").data.compute(), np.where(stack == -999, -999, stack + 2)
    )


def test_an_input_beyond_the_budget_is_refused():
    method("open('ran', 'w')\n" + SHIFT)
    np.lib.format.open_memmap("huge.npy", "w+", "uint8", (40_000, 40_000))
    options = ALLOWED | {"memory": "1500MB"}
    with pytest.warns(stpdask.StpdaskWarning, match="1 run.* cannot work"):
        (row,) = sweep({"method": "m.py:shift"}, "huge.npy", options | {"dry_run": True}).runs
    assert "m.py:shift takes the whole of" in row.message and "'crop'" in row.message
    assert "takes the whole of" in sweep({"method": "m.py:shift"}, "huge.npy", options).runs[0].message
    assert not Path("ran").exists() and not list(Path("out").glob(".*/pictures/*"))


@pytest.mark.slow
def test_a_method_runs_on_the_workers_and_a_crash_fails_it_alone(cli):
    method("SIZE = 7", "beside.py")
    method(
        "import os, beside\ndef f(x, crash):\n    print('hello')\n    if crash:\n        os._exit(1)\n"
        "    return {'pixels': x, 'storage': os.getppid(), 'stored_bytes': beside.SIZE}"
    )
    Path("s.yaml").write_text(
        "inputs: a.npy\nfigures: none\ngrid: {method: m.py:f, with: {crash: [true, false]}}"
    )
    finished = cli("sweep", "s.yaml", "--allow-code", "--json", "--workers", "2")
    crashed, sound = json.loads(finished.stdout)["runs"]
    assert (finished.returncode, crashed["status"], sound["stored_bytes"]) == (1, "failed", 7)
    assert sound["storage"] != os.getpid()  # which is the parent of the command itself


def test_the_shipped_baselines_meet_the_cr():
    sets = {"output": str(Path("out").absolute()), "inputs": str(Path("a.npy").absolute()), "figures": "none"}
    sets |= {f"grid.{index}.{'with.' * (index > 1)}max_cr": [0.04, 0.08] for index in range(4)}
    rows = stpdask.sweep(ROOT / "configs" / "methods" / "equal-storage.yaml", set=sets, allow_code=True).runs
    assert [row.label for row in rows[::2]] == ["STP-SVD", "T-SVD", "Tucker", "JPEG"]
    for small, large in zip(rows[::2], rows[1::2], strict=True):
        assert 0.03 < small.cr <= 0.04 and 0.07 < large.cr <= 0.08 and 15 < small.psnr < large.psnr
