import inspect
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import zarr

import stpdask
from stpdask import algebra
from stpdask.base import settings
from stpdask.cli.commands import COMMANDS
from tests.pictures import photograph, relative_error
from tests.system import one_line


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    tifffile.imwrite(folder / "a.tif", photograph(200, 300), tile=(64, 64), compression="zlib")
    (folder / "cut.tif").write_bytes((folder / "a.tif").read_bytes()[:20_000])
    np.save(folder / "empty.npy", np.zeros((0, 5, 3)))
    return folder


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_from_a_picture_to_factors_and_back(cli, folder, tmp_path):
    store = tmp_path / "s.stp.zarr"
    made = cli("decompose", "a.tif", store, "--block", "4X6", "--rank", "30,10,10", "--json", cwd=folder)
    assert made.returncode == 0, made.stderr
    assert "200 rows, 300 columns, 3 slices" in made.stderr
    for number, name in enumerate(("basis", "project", "factor", "publish"), 1):
        assert re.search(rf"(?m)^\d\d:\d\d:\d\d pass {number} of 4, {name} 100% .* left$", made.stderr)
    summary = strict_json(made.stdout)
    assert (summary["block"], summary["block_rank"]) == ([4, 6], [30, 10, 10])

    assert cli("reconstruct", store, tmp_path / "out.npy", "--quiet").stderr == ""
    measured = strict_json(cli("evaluate", folder / "a.tif", store, "--json").stdout)
    assert measured["relative_error"] == pytest.approx(
        relative_error(photograph(200, 300), np.load(tmp_path / "out.npy"))
    )
    assert measured["relative_error"] == pytest.approx(summary["model_error"], rel=0.02)
    assert {"psnr", "ssim", "max_abs_error", "data_range", "stored_bytes", "compression_ratio"} <= set(
        measured
    )
    assert "30, 10, 10" in cli("info", store).stdout
    assert strict_json(cli("verify", store, "--json").stdout)["ok"]

    assert cli("factors", store, tmp_path / "f.zarr").returncode == 0
    u, s, v = (zarr.open_array(tmp_path / "f.zarr" / name)[:] for name in "USV")
    rebuilt = algebra.stp(algebra.stp(u, s), algebra.conj_transpose(v))
    assert np.abs(np.clip(rebuilt, 0, 255) - np.load(tmp_path / "out.npy")).max() < 0.51
    one_line(cli("factors", store, tmp_path / "f.zarr"), 2, "f.zarr", "--overwrite")


def test_factors_of_a_pca_come_with_their_transform(tmp_path):
    result = stpdask.decompose(photograph(64, 64) / 255, block=4, rank=5, terms=2, transform="pca")
    stpdask.factors(result, tmp_path / "f.zarr", term=1)
    group = zarr.open_group(tmp_path / "f.zarr")
    np.testing.assert_array_equal(group["transform"][:], result.transform)
    for name, tensor in zip("USV", result.factors(1), strict=True):
        np.testing.assert_allclose(group[name][:], tensor, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("nothing.tif --rank 5", ["nothing.tif", "no such"]),
        ("cut.tif --rank 5", ["cut.tif", "truncated"]),
        ("empty.npy --rank 5", ["empty.npy", "empty"]),
        ("a.tif --block 400x4 --rank 1", ["a.tif", "larger than the image"]),
        ("a.tif --block 4 --rank 0", ["--rank 0", "at least 1"]),
        ("a.tif --block 4 --rank 51", ["a.tif", "above 50"]),
        ("a.tif --block 4 --rank 5,5", ["a.tif", "3 slice"]),
        ("a.tif --block 4 --rank 5,4,3", ["a.tif", "1 and 2 are conjugates"]),
        ("a.tif --block 4 --rank 5 --memory 100MB", ["a.tif", "use --memory"]),
        ("a.tif --block 4 --rank 5 --memory lots", ["--memory lots"]),
        ("a.tif --block 4 --rank 5 --max-error 0.1", ["exactly one"]),
        ("a.tif --block 4 --rnak 5", ["--rnak", "--rank"]),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(cli, folder, tmp_path, arguments, words):
    source, *flags = arguments.split()
    refused = cli("decompose", source, tmp_path / "s", *flags, cwd=folder)
    one_line(refused, 2, *words)
    assert len(refused.stderr.splitlines()) == 1
    assert refused.stdout == ""
    assert not list(tmp_path.iterdir())


def test_a_dry_run_prints_the_plan(cli, folder, tmp_path):
    planned = cli(
        "decompose",
        folder / "a.tif",
        tmp_path / "s",
        *["--block", "4", "--rank", "5", "--memory", "1GB", "--dry-run"],
    )
    assert all(word in planned.stdout for word in ("tile", "tasks", "scratch bytes", "peak memory"))
    assert "dashboard" not in planned.stderr
    assert not list(tmp_path.iterdir())


def test_a_perfect_copy_is_null_in_json(cli, tmp_path):
    np.save(tmp_path / "zero.npy", np.zeros((20, 20), "uint8"))
    stpdask.decompose(tmp_path / "zero.npy", tmp_path / "s", block=2, rank=1)
    measured = strict_json(cli("evaluate", tmp_path / "zero.npy", tmp_path / "s", "--json").stdout)
    assert (measured["relative_error"], measured["psnr"]) == (0, None)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "stpdask", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "click" in imported and "decompose" in shown.stdout
    assert not imported & {"dask", "distributed", "scipy", "zarr", "numpy", "numba"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_a_keyword(name):
    shared = (settings.ReadSettings, settings.RunSettings, settings.OutputSettings, settings.FormatSettings)
    own = {
        key: field
        for group in COMMANDS[name][1]
        if not issubclass(group, shared)
        for key, field in group.model_fields.items()
    }
    parameters = inspect.signature(getattr(stpdask, name)).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    assert keywords.keys() - {"quiet"} == own.keys()
    assert all(keywords[key] in (None, field.default) for key, field in own.items())


def test_a_mistyped_keyword_is_named():
    with pytest.raises(stpdask.InputError, match="unknown setting 'ranks'; did you mean 'rank'"):
        stpdask.decompose(np.ones((4, 4)), ranks=2)


def test_a_budget_too_small_for_worker_processes_runs_in_one(cli, folder, tmp_path):
    tifffile.imwrite(tmp_path / "long.tif", shape=(20_000, 20_000), dtype="uint8")
    done = cli("compress", tmp_path / "long.tif", tmp_path / "s", "--memory", "400MB", "--dry-run")
    assert done.returncode == 0 and "runs in this one" in done.stderr and "dashboard" not in done.stderr
    one_line(
        cli("compress", folder / "a.tif", tmp_path / "t", "--memory", "400MB", "--workers", 2),
        2,
        "fewer --workers",
    )
