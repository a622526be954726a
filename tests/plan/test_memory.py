"""The memory that a dry run plans for a task, against what one worker allocates."""

import numpy as np
import pytest
import zarr

import stpdask
from stpdask.plan.compress import COMPILER_BYTES
from tests.system import traced

CHUNK = (4096, 8192)


@pytest.mark.parametrize(
    ("command", "target", "untraced"),
    [(stpdask.decompose, {"block": 8, "rank": 2}, 0), (stpdask.compress, {"lossless": True}, COMPILER_BYTES)],
    ids=["decompose", "compress"],
)
def test_a_plan_counts_the_reading_of_its_source(tmp_path, command, target, untraced):
    """The one chunk reaches far beyond the image and is decoded whole, so reading outweighs the work."""
    pixels = np.random.default_rng(0).integers(0, 200, (128, 128), "uint8")
    zarr.create_array(tmp_path / "a.zarr", shape=pixels.shape, dtype="uint8", chunks=CHUNK)[:] = pixels
    options = {**target, "stage": "never", "workers": 1, "memory": "1GB", "overwrite": True}
    plan = command(tmp_path / "a.zarr", tmp_path / "s", dry_run=True, **options)
    command(pixels, tmp_path / "s", **options)  # loads the kernels
    _, peak = traced(lambda: command(tmp_path / "a.zarr", tmp_path / "s", **options), warm=False)
    assert np.prod(CHUNK) < peak <= plan.task_memory_bytes - untraced <= 4 * peak


def test_the_peak_of_a_run_has_a_task_for_each_worker():
    source = np.broadcast_to(np.float32(0), (4000, 4000))
    plan = stpdask.decompose(source, block=8, rank=2, workers=4, memory="4GB", dry_run=True)
    assert 4 * plan.task_memory_bytes <= plan.peak_memory_bytes <= 4e9
