"""Files of named arrays: HDF5, NetCDF, Imaris, MATLAB, .npz, zipped Zarr and xarray. Also raw binary."""

import gzip
import shutil

import dask
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import stpdask
from tests.io.readers.helpers import assert_reads, assert_refused_when_cut, noise, opened, refusal
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (">i2", {}),
        ("bool", {}),
        ("complex64", {}),
        ("float16", {"chunks": (2, 8, 8), "compression": "gzip", "shuffle": True}),
        (">u4", {"chunks": (1, 20, 30), "compression": "lzf", "fletcher32": True}),
        ("uint16", {"chunks": (3, 7, 9), **hdf5plugin.Bitshuffle()}),
    ],
)
def test_hdf5(tmp_path, dtype, options):
    array = noise((5, 20, 30), dtype)
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file.create_dataset("entry/scan/data", data=array, **options).attrs["units"] = "counts"
        file["entry/exposure"], file["entry/loop"] = 0.25, file["entry"]
    source = opened(path, axes="ZYX")
    assert_reads(source, array, windows=3)
    assert source.metadata.values.units == "counts"
    assert source.metadata.described()["small datasets"] == {"entry/exposure": 0.25}
    h5py.File(path, "r+").close()  # nothing is left open
    assert_refused_when_cut(path)


def test_choosing_a_variable(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["a/data"], file["b/data"], file["b/dark"] = noise((4, 5)), noise((6, 7)), noise((4, 5), seed=1)
        file["title"], file["ticks"] = "text", np.arange(100)
    assert "took b/data, and did not read a/data, b/dark, ticks, title" in opened(path).notes[0]
    assert stpdask.info(path).variables["b/dark"] == {"shape": [4, 5], "dtype": "uint8"}
    assert list(stpdask.info(path).variables) == ["b/data", "a/data", "b/dark"]
    for how in ({"variable": "dark"}, {"variable": "/b/dark"}, {"series": 2}):
        assert_reads(opened(path, **how), noise((4, 5), seed=1), windows=0)
    assert opened(path, variable="dark").fingerprint() != opened(path, variable="a/data").fingerprint()
    assert "several variables named 'data'; it has b/data, a/data" in refusal(path, variable="data")
    assert "no variable named 'x'" in refusal(path, variable="x")
    assert "ticks is 100 int64, not an array" in refusal(path, variable="ticks")
    assert "give one" in refusal(path, variable="dark", series=0)
    assert "no named arrays" in refusal(np.eye(3), variable="x")
    store = stpdask.compress(path, tmp_path / "a.stp.zarr", variable="dark", psnr=60)
    assert stpdask.evaluate(path, store).psnr >= 60


def test_datasets_in_other_files(tmp_path):
    with h5py.File(part := tmp_path / "part.h5", "w") as file:
        file["data"] = noise((6, 7))
    layout = h5py.VirtualLayout((2, 6, 7), "uint8")
    layout[0] = layout[1] = h5py.VirtualSource("part.h5", "data", (6, 7))
    with h5py.File(virtual := tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("all", layout)
    with h5py.File(linked := tmp_path / "linked.h5", "w") as file:
        file["first"] = h5py.ExternalLink("part.h5", "data")
    assert_reads(opened(virtual), np.stack([noise((6, 7))] * 2), windows=1)
    assert_reads(opened(linked), noise((6, 7)), windows=1)
    assert str(part) in opened(virtual).locations
    part.unlink()
    assert "part.h5 is not there" in refusal(virtual)
    assert "part.h5 is not there" in refusal(linked)


def test_nexus_names_the_axes(tmp_path):
    with h5py.File(path := tmp_path / "a.nxs", "w") as file:
        file["entry/counts"], file["entry/angle"] = noise((3, 6, 7)), [0.0, 1, 5]
        file["entry"].attrs.update(signal="counts", axes=["angle", ".", "."])
    source = opened(path)
    assert source.layout.axes[1:] == "YX"
    assert source.metadata.axes.coordinates["angle"].values().tolist() == [0, 1, 5]


def climate(day=0):
    coordinates = {
        "time": np.datetime64("2020-01-01") + np.arange(day, day + 3).astype("timedelta64[D]"),
        "lat": ("lat", np.linspace(60, 41, 20), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(30.0), {"units": "degrees_east"}),
    }
    kelvins = 280 + noise((3, 20, 30), "float64", seed=day)
    kelvins[0, :3] = np.nan
    variables = {
        "tas": (("time", "lat", "lon"), kelvins, {"units": "K"}),
        "lat_bnds": (("lat", "nv"), np.ones((20, 2))),
    }
    data = xr.Dataset(variables, coordinates, {"title": "a test"})
    data.lat.attrs["bounds"] = "lat_bnds"
    data.time.encoding = {"units": f"days since 2020-01-0{day + 1}", "dtype": "int32"}
    data.tas.encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 280.0 + day,
        "_FillValue": -999,
    }
    return data


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_netcdf(tmp_path, kind, unlimited):
    climate().to_netcdf(path := tmp_path / "a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    source, stored = opened(path), xr.load_dataset(path, decode_cf=False)
    assert_reads(source, stored.tas.values, windows=3)
    facts = source.metadata
    assert (source.layout.axes, source.format) == ("TYX", f"NetCDF {kind[6]}")
    assert (facts.name, facts.values.units, facts.values.scale, facts.values.offset, facts.holes.nodata) == (
        "tas",
        "K",
        0.01,
        280,
        -999,
    )
    assert facts.axes.names == {"T": "time", "Y": "lat", "X": "lon"}
    for name in ("time", "lat", "lon", "lat_bnds"):
        np.testing.assert_array_equal(facts.axes.coordinates[name].values(), stored[name])
    assert facts.described()["attributes"] == {"title": "a test"}
    assert not any("did not read" in note for note in source.notes)
    assert_refused_when_cut(path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_unsigned_bytes_groups_and_unwritten_records(tmp_path, kind):
    array = noise((2, 6, 7))
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        for name, side in {"time": None, "rlat": 6, "rlon": 7}.items():
            file.createDimension(name, side)
        file.createVariable("time", "f8", "time")[:] = [0, 1, 2]
        group = file.createGroup("model") if kind == "NETCDF4" else file
        variable = group.createVariable("cloud", "i1", ("time", "rlat", "rlon"), fill_value=-1)
        variable._Unsigned = "true"
        variable.set_auto_maskandscale(False)
        variable[:2] = array.view("i1")
    source = opened(path, variable="cloud")
    assert_reads(source, np.concatenate([array, np.full((1, 6, 7), 255, "u1")]))
    assert (source.layout.axes, source.metadata.holes.nodata) == ("TYX", 255)
    assert source.metadata.axes.coordinates["time"].values().tolist() == [0, 1, 2]


def test_a_folder_of_netcdf_keeps_each_time_and_offset(tmp_path):
    for day in (0, 3):
        climate(day).to_netcdf(tmp_path / f"day{day}.nc")
    source = opened(tmp_path)
    assert (source.layout.axes, source.metadata.values.offset) == ("TYX", None)
    assert source.metadata.axes.coordinates["time"].values().tolist() == [0, 1, 2, 3, 4, 5]
    assert [band.offset for band in source.metadata.bands.each] == [280] * 3 + [283] * 3


def test_xarray_is_read_lazily(tmp_path):
    def fail(*_, **__):
        raise AssertionError("computed")

    climate().to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as data:
        with dask.config.set(scheduler=fail):
            sources = [opened(one) for one in (data.tas, data.tas.chunk(time=1), data)]
        assert all(source.graph() is not None for source in sources)
        for source in (*sources, opened(data.tas.compute())):
            assert_reads(source, data.tas.values, windows=1)
            assert (source.layout.axes, source.metadata.values.units, source.metadata.values.scale) == (
                "TYX",
                "K",
                None,
            )
            np.testing.assert_array_equal(source.metadata.axes.coordinates["lat"].values(), data.lat)


@pytest.mark.parametrize("first", [0, 1])
def test_imaris(first, tmp_path):
    def spell(node, **texts):
        node.attrs.update({key: np.frombuffer(str(text).encode(), "S1") for key, text in texts.items()})

    array = noise((2, 2, 5, 20, 30), "uint16")
    with h5py.File(path := tmp_path / "a.ims", "w") as file:
        for level, time, channel in np.ndindex(2, 2, 2):
            volume = array[time, channel, :, :: level + 1, :: level + 1]
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}")
            group.create_dataset("Data", data=np.pad(volume, (0, 3)), chunks=(4, 8, 8), **hdf5plugin.LZ4())
            spell(group, **{f"ImageSize{axis}": side for axis, side in zip("ZYX", volume.shape, strict=True)})
        facts = file.create_group("DataSetInfo")
        extents = {"ExtMin0": 10, "ExtMax0": 25, "ExtMin1": 0, "ExtMax1": 10, "ExtMin2": 0, "ExtMax2": 10}
        spell(facts.create_group("Image"), Unit="um", **extents)
        spell(
            facts.create_group("TimeInfo"),
            TimePoint1="2020-01-01 10:00:00.000",
            TimePoint2="2020-01-01 10:00:02.500",
        )
        for index, name in enumerate(("DAPI", "GFP")):
            spell(
                facts.create_group(f"Channel {first + index}"),
                Name=name,
                Color=f"0 {index} 1",
                ColorRange="5 90",
            )
        file.create_group("Scene8")
    source = opened(path)
    assert_reads(source, array, windows=3)
    facts = source.metadata
    assert {axis: step for axis, (step, _) in field_of(facts, "spacing").items()} == {
        "X": 0.5,
        "Y": 0.5,
        "Z": 2,
        "T": 2.5,
    }
    assert (field_of(facts, "origin")["X"], facts.bands.names) == (10.25, ("DAPI", "GFP"))
    assert (facts.bands.colours, facts.bands.windows[0][:2]) == (("0000FF", "00FFFF"), (5, 90))
    assert "Scene8" in source.notes[-1]
    assert_reads(half := opened(path, level=1), array[..., ::2, ::2], windows=1)
    assert field_of(half.metadata, "spacing")["X"] == (1, "micrometer")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_5(tmp_path, compressed):
    arrays = {
        "cube": noise((6, 7, 5), "float64"),
        "waves": noise((4, 5), "complex64"),
        "on": noise((3, 4), bool),
    }
    inner = {
        "scan": {"image": noise((5, 4), "int16"), "who": "me"},
        "each": np.array([np.eye(2), "a"], object),
    }
    others = {"bands": np.arange(5.0), "text": "hello"}
    scipy.io.savemat(path := tmp_path / "a.mat", arrays | inner | others, do_compression=compressed)
    assert (opened(path).layout.axes, opened(path).metadata.name) == ("YXS", "cube")
    assert opened(path).metadata.described()["small variables"] == {"bands": [0, 1, 2, 3, 4]}
    for name, array in (arrays | {"scan.image": inner["scan"]["image"], "each{1}": np.eye(2)}).items():
        assert_reads(opened(path, variable=name), array, windows=1)
    assert "char, not an array" in refusal(path, variable="text")
    assert_refused_when_cut(path)


def test_matlab_73_keeps_its_own_axis_order(tmp_path):
    cube, waves = noise((6, 7, 5), "float32"), noise((4, 5), "complex128")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        pairs = np.ascontiguousarray(waves.T).view([("real", "f8"), ("imag", "f8")])
        stored = {
            "cube": (cube.T, "single"),
            "s/waves": (pairs, "double"),
            "text": (noise((99, 99), "u2"), "char"),
        }
        for name, (array, kind) in (stored | {"#refs#/a": (np.eye(3, 2, dtype="u1"), "logical")}).items():
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
        cell = file.create_dataset("each", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_reads(opened(path), cube)
    assert_reads(opened(path, variable="s.waves"), waves)
    assert_reads(opened(path, variable="each{1}"), np.eye(2, 3, dtype=bool))
    assert_refused_when_cut(path)


def test_what_is_only_read_whole_is_refused_before_any_work(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"cube": np.zeros((1000, 1000, 100), "u1")}, do_compression=True
    )
    with pytest.raises(stpdask.InputError, match=r"a\.mat can only be decoded whole.*-v7\.3"):
        stpdask.compress(path, tmp_path / "a.stp.zarr", memory="300MB", workers=1)
    assert not (tmp_path / "a.stp.zarr").exists()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    arrays = {"stack": noise((5, 20, 30), ">i2"), "turned": np.asfortranarray(noise((4, 5, 6), "float32"))}
    save(path := tmp_path / "a.npz", **arrays, objects=np.array([[{}]]))
    assert_reads(opened(path), arrays["stack"])
    assert_reads(opened(path, variable="turned"), arrays["turned"])
    assert "object, not an array" in refusal(path, variable="objects")
    assert_refused_when_cut(path)


def test_a_compressed_stream_is_unpacked_once_and_checked(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", array := noise((40, 64, 64)))
    packed = gzip.compress((tmp_path / "a.npy").read_bytes(), 0)
    (path := tmp_path / "a.npy.gz").write_bytes(packed)
    source, rewinds = opened(path, axes="ZYX"), []
    monkeypatch.setattr("stpdask.plan.staging.WHOLE_BYTES", 0)
    monkeypatch.setattr("stpdask.plan.staging.MAX_DECODES", 0)
    monkeypatch.setattr("stpdask.plan.staging.BATCH_BYTES", 20_000)
    monkeypatch.setattr("stpdask.plan.staging._SMALL_BRICK", 0)
    monkeypatch.setattr(gzip._GzipReader, "_rewind", lambda _: rewinds.append(1))
    errors = [
        stpdask.decompose(one, block=4, rank=3).model_error for one in (source, opened(array, axes="ZYX"))
    ]
    assert errors[0] == pytest.approx(errors[1])
    assert not rewinds
    monkeypatch.undo()
    path.write_bytes(packed[:5000] + bytes([packed[5000] ^ 1]) + packed[5001:])
    with pytest.raises(stpdask.InputError, match="damaged: CRC"):
        stpdask.ingest(path, tmp_path / "a.zarr")


@pytest.mark.parametrize("inside", [".", "a.zarr"])
def test_zipped_zarr(tmp_path, inside):
    array = noise((5, 20, 30), "uint16")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("stack", data=array, chunks=(2, 10, 15), dimension_names=["z", "y", "x"])
    root = tmp_path / "a.zarr" if inside == "." else tmp_path
    shutil.make_archive(tmp_path / "b", "zip", root, None if inside == "." else inside)
    source = opened(path := tmp_path / "b.zip")
    assert_reads(source, array, windows=2)
    assert (source.layout.axes, source.locations) == ("ZYX", (str(path),))
    assert_refused_when_cut(path)


def test_raw_binary(tmp_path):
    array = noise((5, 20, 30), ">u2")
    array.ravel()[:2] = 0x4D4D, 0x2A  # how a TIFF begins
    array.tofile(path := tmp_path / "a.bin")
    assert_reads(opened(path, shape="5x20x30", dtype=">u2"), array)
    assert_reads(opened(path, shape=(100, 30), dtype=np.uint16), array.view("<u2").reshape(100, 30))
    array.tofile(tmp_path / "b.bin")
    assert_reads(opened(tmp_path, shape="5,20,30", dtype=">u2"), np.stack([array] * 2))
    assert "has 6000 bytes, and 5 x 20 x 29 uint16 samples take 5800" in refusal(
        path, shape="5x20x29", dtype="u2"
    )
    assert "has its own" in refusal(array, shape="5x20x30", dtype="u2")
    for wrong in ({"shape": "5x20"}, {"shape": "5", "dtype": "u2"}, {"shape": "5x2", "dtype": "text"}):
        with pytest.raises(stpdask.InputError, match=r"shape|dtype"):
            stpdask.read(path, **wrong)
    store = stpdask.compress(path, tmp_path / "a.stp.zarr", shape="5x20x30", dtype=">u2", psnr=60)
    assert stpdask.evaluate(path, store).psnr >= 60
