"""After `stpdask compile`, nothing compiles."""

import json
import os

import numpy as np
import pytest

from tests.system import one_line


@pytest.mark.slow
def test_no_command_compiles_afterwards(cli, tmp_path):
    def run(*arguments):
        done = cli(*arguments, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, cwd=tmp_path)
        assert done.returncode == 0 and "Compiling" not in done.stderr, done.stderr
        return done.stdout

    report = json.loads(run("compile", "--json"))
    files = {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.kernel")}
    assert report["kernels"] == report["compiled"] == len(files)
    assert report["cache"] == str(tmp_path / "cache")

    waves = 60 + 50 * np.sin(np.arange(80 * 90 * 3).reshape(80, 90, 3) / 99)
    for dtype, target in [("u1", "--psnr=35"), ("i2", "--max-abs-error=2"), ("f8", "--lossless")]:
        np.save(tmp_path / "a.npy", waves.astype(dtype))
        run("compress", "a.npy", dtype, target)
        run("evaluate", "a.npy", dtype)
    run("reconstruct", "u1", "small.png", "--downsample", 4)
    run("restore", "a.npy", "restored.npy", "--noise", 3, "--outliers")
    assert json.loads(run("compile", "--json"))["compiled"] == 0
    assert files == {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*.kernel")}


@pytest.mark.parametrize(
    ("variable", "said"), [("NUMBA_CACHE_DIR", "no cache of kernels"), ("NUMBA_DISABLE_JIT", "unset it")]
)
def test_it_says_when_it_cannot(cli, tmp_path, variable, said):
    (tmp_path / "1").write_text("a file, where a folder is wanted")
    one_line(cli("compile", env=os.environ | {variable: "1"}, cwd=tmp_path), 2, said)
