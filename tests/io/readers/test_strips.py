"""Very many small chunks are read a few at a time."""

import h5py
import numpy as np
import pytest
import zarr

from stpdask.io.readers import strips
from tests.io.readers.helpers import assert_reads, noise, opened

pytestmark = pytest.mark.usefixtures("as_if_large")
PIXELS = noise((6, 21, 30), "uint16")


def in_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=PIXELS, chunks=(6, 2, 1))


def behind_a_virtual_dataset(path):
    in_hdf5(path.with_name("part.h5"))
    layout = h5py.VirtualLayout(PIXELS.shape, PIXELS.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "a", PIXELS.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("a", layout)


def in_zarr(path):
    zarr.create_array(path, data=PIXELS, chunks=(6, 2, 1), compressors=zarr.codecs.GzipCodec())


@pytest.mark.parametrize("write", [in_hdf5, behind_a_virtual_dataset, in_zarr])
def test_no_read_touches_more_than_so_many(tmp_path, monkeypatch, write):
    write(tmp_path / "a")
    library, touched = zarr.Array if write is in_zarr else h5py.Dataset, []
    original = library.__getitem__

    def counted(self, box):
        part = original(self, box)
        touched.append(-(-part.shape[1] // 2) * part.shape[2])
        return part

    monkeypatch.setattr(strips, "MOST_CHUNKS", 16)
    monkeypatch.setattr(library, "__getitem__", counted)
    assert_reads(opened(tmp_path / "a", axes="ZYX"), PIXELS, windows=3)
    assert 1 < np.max(touched) <= 16
