"""The two promises, and that the package works away from its checkout."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import stpdask
from stpdask.cli.commands import root
from stpdask.sweeps import config, grid, inputs, results
from tests.pictures import photograph
from tests.system import ROOT, need

FIXTURES = ROOT / "tests" / "fixtures"


def surface(folder):
    def parameters(name, function):
        found = inspect.signature(function).parameters.values()
        named = [p for p in found if p.kind != p.VAR_KEYWORD and p.name != "self"]
        return [
            name,
            *(
                f"{name}({p.name}{'=' if p.kind == p.KEYWORD_ONLY else f' at {n}'})"
                for n, p in enumerate(named)
            ),
        ]

    lines = []
    for module in (stpdask, stpdask.algebra):
        for name in module.__all__:
            item, name = getattr(module, name), f"{module.__name__}.{name}"
            lines += parameters(name, item) if inspect.isfunction(item) else [name]
            for key, member in vars(item).items() if inspect.isclass(item) else ():
                if not key.startswith("_"):
                    lines += (
                        parameters(f"{name}.{key}", member)
                        if inspect.isfunction(member)
                        else [f"{name}.{key}"]
                    )
    for name, command in root.commands.items():
        lines += [f"{name} {option.opts[0]}" for option in command.params if option.opts[0].startswith("--")]
    keys = {
        "sweep": config.KEYS,
        "sweep input": inputs.KEYS,
        "sweep grid": grid.KEYS,
        "sweep row": results.COLUMNS,
    }
    picture = photograph(64, 64)
    result = stpdask.decompose(picture, folder / "d", block=4, max_error=0.1)
    keys |= {
        "Image": [key for key in vars(stpdask.read(picture)) if not key.startswith("_")],
        "Result": [key for key in vars(result) if not key.startswith("_")],
        "decompose json": result.info(),
        "decompose plan": stpdask.decompose(picture, block=4, rank=2, dry_run=True),
        "compress json": stpdask.compress(picture, folder / "c").info(),
        "compress plan": stpdask.compress(picture, folder / "p", dry_run=True),
        "evaluate json": stpdask.evaluate(picture, result),
        "reconstruct json": stpdask.reconstruct(result, folder / "r.png"),
        "factors json": stpdask.factors(result, folder / "f.zarr", term=0),
        "ingest json": stpdask.ingest(picture, folder / "i.zarr"),
        "info json": stpdask.info(picture),
        "verify json": stpdask.verify(result),
    }
    return lines + [f"{what}: {key}" for what, names in keys.items() for key in names]


def test_the_public_surface_is_the_listed_one(tmp_path):
    """Never take a line out of surface.txt. Add one only for what is meant to be kept for ever."""
    assert set(surface(tmp_path)) == set((ROOT / "tests" / "surface.txt").read_text().splitlines())


@pytest.mark.parametrize("name", ["dft", "dct", "pca"])
def test_a_version_1_decompose_store_opens_and_the_format_page_reads_it(name):
    store, expected = FIXTURES / f"decompose-{name}.stp.zarr", np.load(FIXTURES / f"decompose-{name}.npy")
    result = stpdask.open(store)
    assert stpdask.verify(store).ok
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    tolerance = 1 if expected.dtype.kind == "u" else 1e-5
    np.testing.assert_allclose(result.reconstruct().compute() * 1.0, expected, atol=tolerance)

    page = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/formats/store.md").read_text("utf-8"), re.DOTALL)[1],
        page,
    )
    tensor = np.moveaxis(expected, [result.axes.index(axis) for axis in "YX"], (0, 1))
    tensor, model = tensor.reshape(*tensor.shape[:2], -1), page["read_model"](store)
    valid = np.isfinite(tensor) & (tensor != result.info().metadata.get("nodata"))
    np.testing.assert_allclose(
        (model.clip(0, 255) if name == "dft" else model)[valid], tensor[valid], atol=tolerance
    )


@pytest.mark.slow
def test_installed_from_a_wheel_and_from_git(tmp_path):
    def run(*command, **options):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    need(shutil.which("git"), "git")
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "stpdask", clone / "stpdask", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "hatch_version.py", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(*git, "init"), run(*git, "add", "."), run(*git, "commit", "-m", "Release")
    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", "-w", tmp_path, f"git+{clone.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    assert f"+g{run(*git, 'rev-parse', 'HEAD')[:7]}-" in wheel.name
    assert all(name.startswith("stpdask") for name in zipfile.ZipFile(wheel).namelist())
    run(*pip, "install", "--no-deps", "--target", tmp_path / "site", wheel)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path / "site") in run(
        sys.executable, "-c", "import stpdask; print(stpdask.__file__)", **options
    )
    np.save(tmp_path / "a.npy", photograph(100, 100))
    (tmp_path / "s.yaml").write_text("inputs: a.npy\ngrid: {block: 4, rank: 5}")
    assert (
        json.loads(run(tmp_path / "site" / "bin" / "stpdask", "sweep", "s.yaml", "--json", **options))["ok"]
        == 1
    )
