"""Zarr as netCDF, GDAL, TensorStore and older programs write it."""

import json
import shutil

import imagecodecs
import netCDF4
import numpy as np
import pytest
import rasterio
import tensorstore
import xarray
import zarr

import stpdask
from tests.io.readers.helpers import assert_reads, noise, opened, refusal

pytestmark = [pytest.mark.usefixtures("as_if_large"), pytest.mark.filterwarnings("ignore:Consolidated meta")]
PIXELS = noise((24, 36), "uint16")
LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


@pytest.mark.parametrize("options", [{}, {"zlib": True}, {"zlib": True, "shuffle": False}])
@pytest.mark.parametrize("mode", ["nczarr", "zarr"])
def test_netcdf(tmp_path, mode, options):
    if options and netCDF4.__version__ == "1.7.3":
        pytest.skip("this netCDF4 has no filters for Zarr")
    with netCDF4.Dataset(f"file://{tmp_path}/a.zarr#mode={mode},file", "w") as file:
        file.createDimension("y", 24), file.createDimension("x", 36)
        file.createVariable("x", "f8", "x", **options)[:] = np.arange(36) / 3
        file.createVariable("v", "u2", ("y", "x"), chunksizes=(10, 10), **options)[:] = PIXELS
    assert_reads(source := opened(tmp_path / "a.zarr"), PIXELS)
    np.testing.assert_array_equal(source.metadata.axes.coordinates["x"].values(), np.arange(36) / 3)
    assert_reads(opened(zarr.open_array(tmp_path / "a.zarr/v")), PIXELS, windows=1)


@pytest.mark.parametrize("written", [np.s_[:], np.s_[7:8, 11:12]])
def test_nested_chunks_without_a_separator(tmp_path, written):
    keys, expected = {"name": "v2", "separator": "/"}, np.zeros_like(PIXELS)
    array = zarr.create_array(
        path := tmp_path / "a",
        shape=(24, 36),
        dtype="u2",
        chunks=(2, 2),
        zarr_format=2,
        chunk_key_encoding=keys,
    )
    array[written] = expected[written] = PIXELS[written]
    edit(path / ".zarray", lambda document: document.pop("dimension_separator"))
    zipped = shutil.make_archive(path, "zip", path)
    for source in map(opened, (path, zipped, zarr.open(path), zarr.open(str(path), mode="r"))):
        assert_reads(source, expected, windows=1)
        assert not source.cautions


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_without_chunks_is_a_warning(tmp_path, version):
    array = zarr.create_array(tmp_path / "a", shape=(24, 36), dtype="u2", chunks=(2, 2), zarr_format=version)
    with pytest.warns(stpdask.StpdaskWarning, match="no chunk of it was found"):
        stpdask.ingest(tmp_path / "a", tmp_path / "b.zarr")
    array[7, 11] = 1
    assert not opened(tmp_path / "a").cautions


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata(tmp_path, version):
    frames, path = noise((5, 6, 7), "float32"), tmp_path / "a.zarr"
    data = xarray.Dataset({"v": (("time", "y", "x"), frames)}, {"time": np.arange(5)})
    data.isel(time=slice(3)).to_zarr(path, zarr_format=version, consolidated=True)
    stale = (root := path / (".zmetadata" if version == 2 else "zarr.json")).read_bytes()
    data.isel(time=slice(3, None)).to_zarr(path, append_dim="time")
    root.write_bytes(stale)
    for source in map(opened, (path, path / "v", zarr.open_group(path, mode="r"))):
        assert_reads(source, frames, windows=1)
        assert source.metadata.axes.coordinates["time"].shape == (5,)


@pytest.mark.parametrize("version", ["ZARR_V2", "ZARR_V3"])
@pytest.mark.parametrize(
    "options", [{}, {"COMPRESS": "GZIP", "CHUNK_MEMORY_LAYOUT": "F", "BLOCKSIZE": "10,16", "nodata": 9}]
)
def test_gdal(tmp_path, version, options):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    path = tmp_path / "a.zarr"
    with rasterio.open(
        path, "w", "Zarr", 36, 24, 1, dtype="uint16", FORMAT=version, **place, **options
    ) as file:
        file.write(PIXELS, 1)
    assert_reads(opened(path), PIXELS)
    stpdask.reconstruct(stpdask.compress(path, tmp_path / "s", lossless=True), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (
            32633,
            place["transform"],
            options.get("nodata"),
        )


def sharded(*codecs, chunk=(4, 6), **more):
    return {"name": "sharding_indexed", "configuration": {"chunk_shape": chunk, "codecs": codecs, **more}}


TURNED = {"name": "transpose", "configuration": {"order": [1, 0]}}


@pytest.mark.parametrize(
    "metadata",
    [
        {"codecs": [TURNED, sharded(LITTLE, chunk=(9, 4))]},
        {"codecs": [TURNED, sharded(LITTLE, {"name": "zstd"}, chunk=(6, 6))]},
        {"codecs": [sharded(TURNED, LITTLE, {"name": "gzip"}, index_location="start")]},
        {"codecs": [sharded(sharded(LITTLE, chunk=(2, 3)))]},
        {"codecs": [{"name": "bytes", "configuration": {"endian": "big"}}, {"name": "blosc"}]},
        {"chunk_key_encoding": {"name": "v2"}},
        {"compressor": {"id": "zstd"}, "order": "F"},
        {"compressor": {"id": "bz2"}, "dimension_separator": "/"},
        {"compressor": {"id": "blosc", "shuffle": -1}},
    ],
)
@pytest.mark.filterwarnings("error::zarr.errors.ZarrUserWarning")
def test_tensorstore(tmp_path, metadata):
    spec = {"driver": "zarr" if "compressor" in metadata else "zarr3", "kvstore": f"file://{tmp_path}/a"}
    layout = tensorstore.ChunkLayout(write_chunk_shape=(12, 18))
    spec["metadata"] = json.loads(json.dumps(metadata))
    made = tensorstore.open(spec, create=True, dtype=PIXELS.dtype, shape=PIXELS.shape, chunk_layout=layout)
    made.result()[...] = PIXELS
    assert_reads(opened(tmp_path / "a"), PIXELS)


def with_compressor(path, pixels, name, chunk):
    path.mkdir(parents=True)
    described = {"zarr_format": 2, "shape": pixels.shape, "chunks": pixels.shape, "dtype": pixels.dtype.str}
    described |= {"order": "C", "fill_value": 0, "filters": None, "compressor": {"id": name}}
    (path / ".zarray").write_text(json.dumps(described))
    (path / "0.0").write_bytes(chunk)
    return path


@pytest.mark.parametrize("codec", ["png", "jpeg2k", "jpegxl", "jpegls"])
def test_image_codecs(tmp_path, codec):
    chunk = getattr(imagecodecs, f"{codec}_encode")(PIXELS)
    assert_reads(opened(with_compressor(tmp_path / "a", PIXELS, f"imagecodecs_{codec}", chunk)), PIXELS)


def test_an_unreadable_array_is_named_and_blocks_no_other(tmp_path):
    zarr.create_group(path := tmp_path / "a.zarr", zarr_format=2).create_array("small", data=PIXELS[:3])
    with_compressor(path / "large", PIXELS, "pickle", b"")
    with_compressor(path / "side", PIXELS[:1], "unheard-of", b"")
    assert "a.zarr/large" in (said := refusal(path)) and "pickles" in said
    assert "unheard-of" in refusal(path / "side")
    assert_reads(source := opened(path, variable="small"), PIXELS[:3])
    assert "did not read large, side" in source.cautions[0]


@pytest.mark.parametrize(
    ("axes", "letters"),
    [
        (None, "ZYX"),
        (["c", "y", "x"], "CYX"),
        ([{"name": name, "type": "space"} for name in ("dim_0", "dim_1", "dim_2")], "ZYX"),
        (
            [
                {"name": "v", "type": "space"},
                {"name": "u", "type": "space"},
                {"name": "w", "type": "channel"},
            ],
            "YXC",
        ),
        ([{"label": "t", "type": None}, {"label": "y", "units": "micrometer"}, {"label": "x"}], "TYX"),
    ],
)
@pytest.mark.parametrize("omero", [None, {"channels": None}, {"channels": [{"label": None, "window": None}]}])
def test_ome_spellings(tmp_path, axes, letters, omero):
    attributes = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}], "omero": omero}
    group = zarr.create_group(tmp_path / "a", zarr_format=2, attributes=attributes)
    group.create_array("0", data=(stack := noise((4, 5, 6))))
    assert_reads(source := opened(tmp_path / "a"), stack, windows=1)
    assert source.layout.axes == letters


def test_metadata_that_are_only_consolidated(tmp_path):
    group, pixels = zarr.open_group(tmp_path, zarr_format=2), noise((20, 30))
    for name in ("kept", "deleted"):
        group.create_array(name, data=pixels)
    zarr.consolidate_metadata(tmp_path)
    (tmp_path / "kept" / ".zarray").unlink()
    del group["deleted"]
    assert_reads(opened(tmp_path), pixels)
    assert list(stpdask.info(tmp_path).variables) == ["kept"]
