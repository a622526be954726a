"""Our arrays against Zarr's library, each reading what the other wrote."""

import numpy as np
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import Crc32cCodec, ZstdCodec

from stpdask.base.files.folders import LocalFolder
from stpdask.store.arrays import ArraySpec, ZarrArrays


@st.composite
def cases(draw):
    sides = st.lists(st.integers(1, 9), min_size=(axes := draw(st.integers(1, 3))), max_size=axes)
    shape, chunks = tuple(draw(sides)), tuple(n + 2 for n in draw(sides))
    shards = tuple(side * draw(st.integers(1, 2)) for side in chunks) if draw(st.booleans()) else None
    dtype = draw(st.sampled_from(["uint8", "uint32", "float32", "complex128"]))
    spec = ArraySpec(
        tuple(2 * n for n in shape),
        dtype,
        chunks,
        shards,
        draw(st.sampled_from([None, 3])),
        draw(st.booleans()),
    )
    starts = [draw(st.integers(0, side - 1)) for side in spec.shape]
    box = tuple(slice(a, draw(st.integers(a, n))) for a, n in zip(starts, spec.shape, strict=True))
    return spec, box


@settings(max_examples=40)
@given(cases())
def test_zarr_reads_what_we_write_and_we_read_what_earlier_releases_wrote_with_it(tmp_path_factory, case):
    spec, box = case
    folder = tmp_path_factory.mktemp("arrays")
    data = np.random.default_rng(0).integers(1, 200, spec.shape).astype(spec.dtype)
    data[: len(data) // 2] = 0
    ours = ZarrArrays(LocalFolder(str(folder)))
    ours.create("ours", spec)
    for part in ours.chunks_by_file("ours"):
        ours.write("ours", part, data[part])
    np.testing.assert_array_equal(zarr.open_array(folder / "ours", mode="r")[...], data)
    np.testing.assert_array_equal(ours.read("ours", box), data[box])

    zarr.create_array(
        folder / "theirs",
        data=data,
        chunks=spec.chunks,
        shards=spec.shards,
        compressors=[*([] if spec.zstd is None else [ZstdCodec(level=spec.zstd)]), Crc32cCodec()],
        fill_value=0,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    np.testing.assert_array_equal(ours.read("theirs", box), data[box])
