"""The scratch space that a dry run plans, against the most that the run holds there at once."""

import dask.array as da
import numpy as np
import pytest

import stpdask
from stpdask.base.files.folders import LocalFolder
from tests.api.compress.pictures import disk_bytes, photograph

pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")

PICTURE = photograph(512, 512)
HOLED = PICTURE.astype("float32")
HOLED[100:130, 50:90] = np.nan
RECORDS = 1.02
"""A plan leaves out the headers of work files and the tasks' records."""


def underplanned(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


@pytest.fixture
def measure(tmp_path, monkeypatch):
    """Runs a command, and gives its dry run and the peak of its scratch folder, seen after each write."""
    scratch, sizes, write = tmp_path / "scratch", [], LocalFolder.write

    def write_and_weigh(folder, *arguments, **options):
        write(folder, *arguments, **options)
        sizes.append(disk_bytes(scratch))

    monkeypatch.setattr(LocalFolder, "write", write_and_weigh)

    def run(command, source, output="s", **options):
        options |= {"scratch": scratch, "workers": 1, "memory": "1GB"}
        plan = command(source, tmp_path / output, dry_run=True, **options)
        command(source, tmp_path / output, **options)
        return plan, max(sizes)

    return run


def assert_close(plan, written):
    """Too little fills a disk in the middle of a run, and too much refuses a run that would fit."""
    assert written <= RECORDS * plan.scratch_bytes
    assert plan.scratch_bytes <= 1.2 * written


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (PICTURE, {"block": 2, "rank": 10}),
        (PICTURE, {"block": 4, "rank": 10, "terms": 3}),
        (PICTURE, {"block": 1, "rank": 100}),
        (PICTURE, {"block": 2, "rank": 10, "transform": "pca"}),
        (PICTURE, {"block": 2, "rank": 10, "tolerance": 1e-8}),
        (PICTURE * (1 + 1j), {"block": 2, "rank": 10}),
        (HOLED, {"block": 2, "rank": 10}),
    ],
    ids=["one term", "three terms", "high rank", "pca", "double precision", "complex", "holes"],
)
def test_decompose_to_a_rank(measure, source, options):
    assert_close(*measure(stpdask.decompose, source, **options))


@underplanned("the plan has no room for the factors of deeper ranks and of each trial")
@pytest.mark.parametrize(("block", "error"), [(4, 0.02), (1, 0.005)])
def test_decompose_to_an_error(measure, block, error):
    plan, written = measure(stpdask.decompose, PICTURE, block=block, max_error=error)
    assert written <= RECORDS * plan.scratch_bytes


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize(
    ("command", "options"), [(stpdask.decompose, {"block": 8, "rank": 4}), (stpdask.compress, {"psnr": 35})]
)
def test_a_staged_copy_is_counted(measure, command, options, dtype):
    computed = da.from_array(PICTURE, chunks=128).astype(dtype) // 2
    plan, written = measure(command, computed, **options)
    assert written > computed.nbytes
    assert_close(plan, written)


def test_compress_to_a_small_store(measure):
    plan, written = measure(stpdask.compress, PICTURE, psnr=28)
    assert 0 < written <= plan.scratch_bytes < PICTURE.nbytes


@pytest.mark.parametrize("target", [{}, {"max_abs_error": 1}, {"ratio": 5}, {"lossless": True}])
def test_compress_to_a_large_store(measure, target):
    plan, written = measure(stpdask.compress, PICTURE, **target)
    assert written <= RECORDS * plan.scratch_bytes


def test_restore(measure):
    assert_close(*measure(stpdask.restore, HOLED[:160, :160], "restored.npy"))
