import os

import ngff_zarr
import numpy as np
import pytest
import zarr
from numcodecs import Blosc, Delta
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

import stpdask
from tests.io.readers.helpers import assert_reads, cut, noise, opened, pixels, refusal
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize("options", [{"zarr_format": 2, "order": "F"}, {}, {"shards": (16, 16, 3)}])
def test_arrays(tmp_path, options):
    data = noise((30, 40, 3), ">u2" if "order" in options else "u2")
    array = zarr.create_array(tmp_path / "a [1]", data=data, chunks=(8, 8, 3), **options)
    assert opened(tmp_path / "a [1]").chunks == (8, 8, 3)
    assert_reads(opened(tmp_path / "a [1]"), data, windows=3)
    assert opened(array).locations == (str(tmp_path / "a [1]"),)
    assert_reads(opened(array), data, windows=3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": GzipCodec()},
        {"compressors": [ZstdCodec(), Crc32cCodec()], "serializer": BytesCodec(endian="big")},
        {"compressors": [BloscCodec(), Crc32cCodec()], "shards": (16, 16)},
        {"shards": (16, 8)},
        {"shards": {"shape": (16, 16), "index_location": "start"}},
        {"filters": TransposeCodec(order=(1, 0))},
        {"zarr_format": 2, "compressors": Blosc(), "dtype": ">i2"},
        {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"zarr_format": 2, "filters": Delta("<i2")},
    ],
)
def test_missing_chunks_are_the_fill_value_and_cut_ones_an_error(tmp_path, options):
    array = zarr.create_array(
        tmp_path, shape=(35, 30), chunks=(8, 8), fill_value=9, **{"dtype": "i2", **options}
    )
    expected = np.full((35, 30), 9, "int16")
    array[:20, 3:] = expected[:20, 3:] = noise((20, 27), "int16")
    assert_reads(opened(tmp_path), expected, windows=4)
    chunk = min(path for path in tmp_path.rglob("*0") if path.is_file())
    cut(chunk, chunk.stat().st_size // 2)
    with pytest.raises(stpdask.InputError, match=tmp_path.name):
        pixels(opened(tmp_path))


@pytest.mark.parametrize("on_disk", [True, False])
def test_the_fingerprint_sees_one_changed_chunk(tmp_path, on_disk):
    array = zarr.create_array(tmp_path if on_disk else {}, data=noise((8, 8, 2, 2)), chunks=(4, 4, 1, 1))
    before = opened(array).fingerprint()
    assert opened(array).fingerprint() == before
    if on_disk:
        os.utime(tmp_path / "c/1/1/1/1", ns=(1, 1))
    else:
        array[7, 7, 1, 1] = 1
    assert opened(array).fingerprint() != before


@pytest.mark.parametrize("version", [2, 3])
def test_a_dataset_as_xarray_writes_it(tmp_path, version):
    group, data = zarr.create_group(tmp_path, zarr_format=version), noise((4, 20, 30), "float32")
    names = ["time", "lat", "lon"]
    labels = {"dimension_names": names, "attributes": {"_FillValue": "AAAAAICHw8A="}}
    if version == 2:
        labels = {"attributes": {"_ARRAY_DIMENSIONS": names}, "fill_value": -9999}
    group.create_array("sst", data=data, **labels)
    source = opened(tmp_path)
    assert (source.layout.axes, source.metadata.holes.nodata, len(source.notes)) == ("TYX", -9999, 1)
    group.create_array("bounds", data=noise((20, 2)))
    assert "did not read bounds; --variable" in opened(tmp_path).notes[0]
    assert_reads(opened(tmp_path), data, windows=2)
    assert_reads(opened(group, series=1), noise((20, 2)), windows=2)


def write_ome(path, data, version):
    steps, units = {"z": 2.0, "y": 0.5, "x": 0.5}, dict.fromkeys("zyx", "micrometer")
    image = ngff_zarr.to_ngff_image(data, dims=list("czyx"), scale=steps, axes_units=units)
    method = ngff_zarr.Methods.ITKWASM_BIN_SHRINK
    ngff_zarr.to_ngff_zarr(str(path), ngff_zarr.to_multiscales(image, [], method), version=version)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_writer(tmp_path, version):
    write_ome(tmp_path / "a.ome.zarr", data := noise((2, 4, 20, 30)), version)
    source = opened(tmp_path / "a.ome.zarr")
    assert (source.format, source.layout.axes) == (f"OME-Zarr {version}", "CZYX")
    assert field_of(source.metadata, "spacing")["Z"] == (2.0, "micrometer")
    assert_reads(source, data, windows=3)


def add_image(group, data):
    datasets = []
    for level in (0, 1):
        group.create_array(str(level), data=data[:: 2**level, :: 2**level].copy())
        datasets.append(
            {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": [2**level] * 2}]}
        )
    group.attrs["multiscales"] = [
        {"version": "0.4", "axes": [{"name": "y"}, {"name": "x"}], "datasets": datasets}
    ]


@pytest.mark.parametrize("plate", [False, True])
def test_collections(tmp_path, plate):
    root, data = zarr.create_group(tmp_path, zarr_format=2), noise((2, 20, 30))
    parent = root.create_group("A/1") if plate else root
    root.attrs["bioformats2raw.layout"] = 3
    if plate:
        root.attrs["plate"] = {"wells": [{"path": "A/1"}]}
        parent.attrs["well"] = {"images": [{"path": "0"}, {"path": "1"}]}
    for index, image in enumerate(data):
        add_image(parent.create_group(str(index)), image)
    assert [note.split("; ")[1].split()[0] for note in opened(tmp_path).notes] == ["--series", "--level"]
    source = opened(tmp_path, series=1, level=1)
    assert field_of(source.metadata, "spacing")["X"] == (2.0, None)
    assert_reads(source, data[1, ::2, ::2], windows=2)


def test_refusals(tmp_path):
    zarr.create_group(tmp_path / "store", attributes={"stpdask": {"format_version": 1}})
    assert "is a stpdask store" in refusal(tmp_path / "store")
    zarr.create_group(tmp_path / "empty")
    assert "no array" in refusal(tmp_path / "empty")
    zarr.create_array(tmp_path / "huge", shape=(10**9, 10**9), dtype="u1", chunks=(9, 9))
    assert "header claims" in refusal(tmp_path / "huge")
    zarr.create_array(tmp_path / "chunky", shape=(10**5, 10**5), dtype="u1", chunks=(10**5, 10**5))
    assert "2 GiB" in refusal(tmp_path / "chunky")
    (tmp_path / "huge/zarr.json").write_text('{"zarr_format": 3, "sha')
    assert "huge: zarr-python cannot read its metadata" in refusal(tmp_path / "huge")


@pytest.mark.skipif("rectilinear_chunks" not in zarr.config.get("array"), reason="needs a newer zarr")
def test_rectilinear_chunks_are_refused(tmp_path):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.create_array(tmp_path / "a", shape=(9, 9), dtype="u1", chunks=[[4, 5], [2, 7]])
        assert "rechunk it" in refusal(array)
    assert "rechunk it" in refusal(tmp_path / "a")
