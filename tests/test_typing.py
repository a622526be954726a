"""What a type checker and an editor make of the public API."""

import inspect
import re
import subprocess
import sys
import typing

import numpy as np
import pytest

import stpdask
from stpdask.cli.commands import root
from tests.pictures import photograph
from tests.system import ROOT

RIGHT = """
from pathlib import Path
from typing import assert_type

import dask.array as da
import numpy as np
import stpdask
import xarray

a = np.zeros((8, 8))
factored = stpdask.decompose(a, block=(4, 6), rank=[5, 2], solver="exact", memory="1GB", axes="YX")
assert_type(factored, stpdask.Decomposition)
assert_type(stpdask.decompose("a.tif", Path("s"), block="4x6", rank="full", dry_run=True), stpdask.Report)
assert_type((factored.kronecker_error, factored.storage, factored.block_rank), tuple[float, int, list[int]])
small = stpdask.compress(stpdask.read("a.tif", series=1), "s", psnr=40, overwrite=True, workers=2)
assert_type(small, stpdask.Result)
assert_type((stpdask.open(Path("s")).psnr, small.warnings), tuple[float, list[str]])
assert_type(small.reconstruct(region=(slice(4), slice(2, 6)), slices=0, downsample=2), da.Array)
assert_type((small.pyramid(), small.to_xarray()), tuple[list[da.Array], xarray.DataArray])
assert_type(stpdask.compress(a, "s", dry_run=True), stpdask.Report)
assert_type(stpdask.evaluate(da.ones((8, 8)), small, data_range=1).ssim, float)
assert_type(stpdask.reconstruct(small, "a.png", region="0:4,0:4").written_bytes, int)
assert_type(stpdask.ingest("a.png", "a.zarr", nodata="none").chunks, list[int])
assert_type(stpdask.factors(factored, "f.zarr", term=0).written_bytes, int)
assert_type((stpdask.info("a.tif", level=1).shape, small.info().psnr), tuple[list[int], float])
assert_type((stpdask.verify("s").ok, stpdask.sweep("s.yaml").failed), tuple[bool, int])
assert_type((factored.truncate(2).save("s"), small.save("t")), tuple[stpdask.Decomposition, stpdask.Result])
assert_type((factored @ a, small.residual("a.tif", level=1)), tuple[da.Array, da.Array])
assert_type(stpdask.view(small, source=a, port=8700).page, str)
"""
WRONG = """
stpdask.decompose(a, rnak=5)
stpdask.decompose(a, rank=5, solver="svd")
stpdask.decompose(a, rank=2.5)
stpdask.decompose(a, rank=5, psnr=40)
stpdask.decompose(5, rank=5)
stpdask.compress(a, "s", rank=5)
stpdask.compress(a, "s", overwrite="yes")
stpdask.compres(a, "s")
small.psrn
small.psnr.upper()
small.kronecker_error
factored.singular_value()
small.info().psrn
stpdask.evaluate(a, small).psrn
stpdask.evaluate(a, small, overwrite=True)
stpdask.reconstruct(small, "a.png", axes="YX")
stpdask.reconstruct(small, "a.png").psnr
stpdask.read(a, workers=2)
stpdask.ingest(a, "a.zarr", axis="YX")
stpdask.factors(factored, "f.zarr", terms=2)
stpdask.restore(a, "a.tif", rnak=5)
stpdask.verify("s").okay
stpdask.sweep("s.yaml", worker=2)
stpdask.view(small, host="0.0.0.0")
"""


@pytest.mark.slow
def test_mypy_accepts_right_uses_and_refuses_each_wrong_one(tmp_path):
    (program := tmp_path / "uses.py").write_text(text := RIGHT + WRONG)
    command = [sys.executable, "-m", "mypy", str(program)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    refused = {text.splitlines()[int(line) - 1] for line in re.findall(r"uses\.py:(\d+): error", done.stdout)}
    assert refused == set(WRONG.strip().splitlines()), done.stdout + done.stderr


@pytest.mark.parametrize("name", root.commands)
def test_every_flag_is_a_typed_keyword(name):
    function, typed = getattr(stpdask, name), set()
    for variant in typing.get_overloads(function) or [function]:
        for parameter in inspect.signature(variant).parameters.values():
            if parameter.kind == parameter.VAR_KEYWORD:
                (options,) = typing.get_args(parameter.annotation)
                typed |= options.__optional_keys__ | options.__required_keys__
            else:
                typed.add(parameter.name)
    flags = {option.name for option in root.commands[name].params if option.opts[0].startswith("--")}
    assert flags - {"as_json"} <= typed


def test_every_figure_is_declared(tmp_path):
    picture = photograph(64, 64)
    small, factored = (
        stpdask.compress(picture, tmp_path / "c"),
        stpdask.decompose(picture, max_error=0.1, block=4),
    )
    for thing, names in [
        *((result, result._figures) for result in (small, factored)),
        *((report, report) for report in (small.info(), factored.info(), stpdask.info(picture))),
        (report := stpdask.evaluate(picture, small), report),
        (report := stpdask.reconstruct(small, tmp_path / "a.png"), report),
        (report := stpdask.factors(factored, tmp_path / "f.zarr", term=0), report),
        (report := stpdask.ingest(picture, tmp_path / "a.zarr"), report),
        (report := stpdask.verify(small), report),
    ]:
        declared = {name for kind in type(thing).__mro__ for name in inspect.get_annotations(kind)}
        assert set(names) <= declared | set(dir(type(thing))) | set(vars(thing)), type(thing)
        assert set(names) <= set(dir(thing))


def test_an_exact_copy_has_an_infinite_psnr(tmp_path):
    store = stpdask.compress(photograph(32, 32), tmp_path / "a", psnr=1000).store
    assert '"psnr":null' in (tmp_path / "a" / "zarr.json").read_text()
    assert stpdask.open(store).psnr == stpdask.info(store).psnr == np.inf


def test_an_older_store_has_the_newer_figures_as_unknown():
    result = stpdask.open(ROOT / "tests" / "fixtures" / "compress-picture.stp.zarr")
    assert (result.max_abs_error, result.worst_slice, result.warnings) == (None, None, [])
