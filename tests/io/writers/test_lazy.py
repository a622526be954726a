import numpy as np
import pytest
from threadpoolctl import threadpool_info

from stpdask.base.raster import Layout, Raster
from stpdask.passes import lazy
from tests.io.writers.models import KnownModel, noise


class Blank(Raster):
    def __init__(self, shape, axes, chunks):
        self.layout, self.chunks, self.windows = Layout(shape, axes, np.dtype("uint8")), chunks, []

    def read(self, window):
        self.windows.append(window)
        self.threads = {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}
        return np.broadcast_to(np.uint8(0), window.shape)


@pytest.mark.parametrize("depth", [1, 5, None])
@pytest.mark.parametrize("axes", ["TCYXS", "YXZCT", "XTYCZ"])
def test_every_kind_of_index_equals_numpy(axes, depth, monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_SAMPLES", 100)
    array = noise((5, 6, 7, 9, 3))
    data = lazy.lazy_array(KnownModel(array, axes, chunks=(4, 4, depth)))
    assert data.npartitions > 1
    keys = [..., 2, np.s_[..., 1], np.s_[1:4, ::2, -1], np.s_[::-1, 5:0:-2], np.s_[:, [4, 0, 4]], np.s_[3:3]]
    for key in [*keys, np.s_[1, 2, 3, 4, 0], np.s_[None, 1:, :, 2:5, None], np.s_[:, :, :, np.arange(9) > 5]]:
        np.testing.assert_array_equal(data[key].compute(), array[key], strict=True)


@pytest.mark.parametrize("side", [32768, 1_000_000])
def test_a_region_reads_only_itself(side):
    raster = Blank((side, side, 3), "YXS", (512, 512, 3))
    data = lazy.lazy_array(raster)
    assert not raster.windows and data.npartitions < 50_000
    region = data[1000:1512, 2000:2512].compute()
    assert region.shape == (512, 512, 3) and region.flags.writeable
    assert sum(np.prod(window.shape) for window in raster.windows) == 512 * 512 * 3
    assert raster.threads <= {1}


def test_one_channel_of_a_frame_stack_reads_only_its_frames():
    raster = Blank((6, 3, 20, 20), "TCYX", (20, 20, 1))
    lazy.lazy_array(raster)[:, 1].compute()
    assert sorted((w.slices.start, w.slices.stop) for w in raster.windows) == [
        (n, n + 1) for n in range(1, 18, 3)
    ]
