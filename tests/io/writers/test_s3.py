"""Outputs in an object store, against a server on loopback."""

import numpy as np
import pytest
import tifffile
import zarr

from stpdask.base.errors import InputError, RunError
from tests.io.writers.models import KnownModel, noise

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_tiles")]


def test_outputs_are_written_and_replaced(s3, write):
    for array in (noise((100, 40)), noise((50, 40), seed=1)):
        for name in ("a.zarr", "a.ome.zarr", "a.tif"):
            write(KnownModel(array, "YX"), f"s3://bucket/out/{name}", overwrite=True)
        np.testing.assert_array_equal(zarr.open_array("s3://bucket/out/a.zarr", mode="r")[...], array)
        np.testing.assert_array_equal(zarr.open_array("s3://bucket/out/a.ome.zarr/0", mode="r")[...], array)
        np.testing.assert_array_equal(tifffile.imread(s3.open("bucket/out/a.tif")), array)
    assert len(s3.ls("bucket/out")) == 3 and not s3.exists("bucket/out/a.ome.zarr/2")


def test_an_interrupted_copy_is_no_image_and_does_not_block_the_next_run(s3, write, monkeypatch):
    def fail(*arguments, **options):
        raise OSError("connection lost")

    model, url = KnownModel(noise((50, 40)), "YX"), "s3://bucket/b.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(type(s3), "_copy_basic", fail)
        with pytest.raises(RunError, match=r"b.zarr: .*connection lost"):
            write(model, url)
    assert isinstance(zarr.open(url, mode="r"), zarr.Group)
    write(model, url)
    assert zarr.open(url, mode="r").shape == (50, 40)


@pytest.mark.parametrize("name", ["a.zarr", "a.png"])
def test_a_missing_s3_is_refused_before_any_work(s3, write, name):
    model = KnownModel(noise((9, 9)), "YX")
    with pytest.raises(InputError, match="cannot be written"):
        write(model, f"s3://absent/{name}")
    assert not model.calls and not s3.exists("absent")
