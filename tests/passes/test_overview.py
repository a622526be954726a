"""The small picture of a source that a sweep's report shows."""

import numpy as np
import zarr

from stpdask.base.progress import Progress
from stpdask.cluster.workers import Workers
from stpdask.passes.overview import READ_SAMPLES, overview
from stpdask.passes.runner import Run
from stpdask.plan.capacity import Capacity
from tests.io.readers.helpers import noise, opened


def test_an_overview_that_takes_several_reads_has_the_means_of_its_cells(tmp_path, as_if_large):
    pixels = noise((1536, 2048), "uint8")
    assert pixels.size > READ_SAMPLES
    zarr.create_array(tmp_path / "a.zarr", data=pixels, chunks=(512, 512))
    run = Run(Workers(Capacity(1, 400_000_000)), Progress())
    small = overview(run, opened(tmp_path / "a.zarr"), 64)
    np.testing.assert_allclose(small[..., 0], pixels.reshape(24, 64, 32, 64).mean((1, 3)), rtol=1e-6)


def test_an_overview_of_classes_has_the_commonest_of_each_cell(as_if_large):
    classes = 2 * (noise((90, 69), "uint8") % 2)
    source = opened(classes)
    source.metadata = source.metadata.with_values(labels=True)
    run = Run(Workers(Capacity(1, 400_000_000)), Progress())
    commonest = np.median(classes.reshape(30, 3, 23, 3), axis=(1, 3))
    np.testing.assert_array_equal(overview(run, source, 3)[..., 0], commonest)
