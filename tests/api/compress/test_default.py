"""With no target the copy is exact, but for an ordinary colour photograph."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import stpdask
from stpdask.base.settings import CompressSettings
from stpdask.passes.compress import order
from tests.api.compress.pictures import errors, field, photograph, photons, round_trip
from tests.system import contents


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, write):
    write(name)
    return name


def geotiff(name):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(5, 0, 4e5, 0, -5, 5e6)}
    with rasterio.open(name, "w", "GTiff", 200, 150, 3, dtype="uint8", photometric="rgb", **place) as file:
        file.write(photograph(150, 200).transpose(2, 0, 1))


def with_world_file(name):
    Image.fromarray(photograph(150, 200)).save(name)
    Path(name).with_suffix(".pgw").write_text("5\n0\n0\n-5\n400000\n5000000\n")


EXACT = {
    "counts": lambda: photons(100 + 50 * field(4, 90, 90).clip(0)),
    "floats of many decades": lambda: (10 ** (4 * field(90, 90))).astype("float32"),
    "a grey photograph": lambda: photograph(150, 200)[..., 0],
    "16 bits of colour": lambda: photograph(150, 200).astype("uint16") * np.uint16(257),
    "a stack of photographs": lambda: np.stack([photograph(150, 200)] * 2),
    "four bands": lambda: photograph(150, 200, 4),
    "a dim micrograph": lambda: photograph(150, 200) // np.uint8([1, 1, 6]),
    "classes in colour": lambda: photograph(9, 12).repeat(16, 0).repeat(16, 1),
    "three channels": lambda: stpdask.read(photograph(150, 200), axes="YXC"),
    "a map": lambda: written("a.tif", geotiff),
    "a map by its world file": lambda: written("a.png", with_world_file),
    "a palette": lambda: written("a.png", Image.fromarray(photograph(150, 200)).quantize().save),
}


@pytest.mark.filterwarnings("ignore:.*larger than its source")
@pytest.mark.parametrize("name", EXACT)
def test_no_target_means_exact(name, tmp_path):
    source = EXACT[name]()
    result, copy = round_trip(source, tmp_path)
    assert copy.tobytes() == stpdask.read(source).data.compute().tobytes() and result.default == "exact"


@pytest.mark.parametrize("flags", [{"per": "S"}, {"data_range": 100}])
def test_a_flag_that_is_no_target_leaves_even_a_photograph_exact(flags, tmp_path):
    assert np.array_equal(round_trip(photograph(150, 200), tmp_path, **flags)[1], photograph(150, 200))


@pytest.mark.parametrize("alpha", [False, True])
def test_a_colour_photograph_keeps_40_db_and_says_so(alpha, tmp_path, caplog):
    array = photograph(150, 200, 3 + alpha)
    Image.fromarray(array).save("a.png")
    with caplog.at_level(logging.INFO, "stpdask"):
        result, copy = round_trip("a.png", tmp_path)
    assert "No target given: 40 dB" in caplog.text and np.array_equal(copy[..., 3:], array[..., 3:])
    assert 40 <= errors(array[..., :3], copy[..., :3])[0] <= 40.3
    assert stpdask.verify(result, source="a.png").promise == "a PSNR of 40 dB"


def test_the_closing_line_and_a_store_larger_than_its_source(cli):
    Image.fromarray(photograph(300, 300)[..., 0]).save("a.jpg")
    done = cli("compress", "a.jpg", "a.stp.zarr", "--json")
    report, last = json.loads(done.stdout), done.stderr.splitlines()[-1]
    assert f"exactly, at a ratio of {report['compression_ratio']:.3g}; --max-abs-error, --psnr or" in last
    assert "warning: " in done.stderr and "larger than its source file" in report["warnings"][0]
    tifffile.imwrite("a.tif", photograph(300, 300)[..., 0])
    stpdask.ingest("a.tif", "a.zarr")
    assert not stpdask.compress("a.tif", "b").warnings + stpdask.compress("a.zarr", "c").warnings


@pytest.fixture
def as_an_earlier_release(monkeypatch):
    """Calls a function while no target means a lossy store that does not say which default it had."""
    finishing = order.Finishing

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(order, "_default_target", lambda *_: (CompressSettings(max_abs_error=3), None))
            patch.setattr(order, "Finishing", lambda *parts: replace(finishing(*parts), default=None))
            return function()

    np.save("a.npy", photons(500 + 90 * field(90, 90)))
    return call


def test_a_batch_does_not_take_the_old_default_for_finished(as_an_earlier_release):
    def batch(**options):
        return stpdask.compress(["a.npy"], "stores", each=True, **options)

    as_an_earlier_release(batch)
    before = contents("stores")
    with pytest.warns(stpdask.StpdaskWarning, match="not exact; overwrite=True makes it again"):
        assert batch().pending == 1 and contents("stores") == before
    with pytest.raises(stpdask.InputError, match=r"must be an exact copy.*earlier release"):
        stpdask.verify("stores/a.stp.zarr", source="a.npy")
    assert batch(overwrite=True).runs[0].max_abs_error == 0
    assert batch().skipped == batch(overwrite=True).skipped == 1


def test_nor_does_a_sweep(as_an_earlier_release):
    def sweep(**options):
        grid = [{"command": "compress"}, {"max_abs_error": 3}]
        return stpdask.sweep({"inputs": "a.npy", "grid": grid, "figures": "none"}, **options)

    with pytest.warns(stpdask.StpdaskWarning):
        as_an_earlier_release(sweep)
    with pytest.warns(stpdask.StpdaskWarning, match="run 1 of 2. Each .* overwrite=True makes it again"):
        assert [row.status for row in sweep(dry_run=True).runs] == ["outdated", "done"]
        left = sweep()
    assert (left.ok, left.pending, left.computed) == (1, 1, 0)
    redone = sweep(overwrite=True)
    assert (redone.computed, redone.runs[0].max_abs_error, sweep().ok) == (1, 0, 2)
