"""Headers that claim too much are refused in a line, and odd ones that their libraries read are read."""

import ctypes
import itertools
import struct
import subprocess
import sys
import time
import zlib

import h5py
import hdf5plugin
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits

import stpdask
from stpdask.io.readers.rehearsal import rehearse
from tests.io.readers.helpers import assert_reads, cut, noise, opened, refusal
from tests.io.readers.science.twins import save_7_3
from tests.system import traced

PIXELS = noise((12, 20), "int16")


def patched(path, offset, data):
    whole = bytearray(path.read_bytes())
    whole[offset : offset + len(data)] = data
    path.write_bytes(whole)
    return path


@pytest.mark.parametrize("unit", [0, 1])
@pytest.mark.parametrize(
    ("key", "value"), [("NAXIS1", -7), ("NAXIS", 10**8), ("NAXIS", 3), ("BITPIX", 9), ("NAXIS2", 10**12)]
)
def test_fits_sizes(tmp_path, unit, key, value):
    fits.HDUList([fits.PrimaryHDU(PIXELS), fits.ImageHDU(PIXELS)]).writeto(path := tmp_path / "a.fits")
    card = path.read_bytes().index(key.ljust(8).encode(), unit * 5760)
    assert "a.fits is truncated or damaged" in refusal(patched(path, card + 10, b"%20d" % value))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("with_time", [False, True])
def test_netcdf3_needs_exactly_its_samples(tmp_path, kind, with_time):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("t", None), file.createDimension("x", 5)
        if with_time:
            file.createVariable("t", "i2", "t")[:] = [1, 2, 3]
        file.createVariable("v", "i2", ("t", "x"))[:] = PIXELS[:3, :5]
    size = path.stat().st_size - 2 * with_time  # the last record's padding
    assert_reads(opened(cut(path, size)), PIXELS[:3, :5])
    assert "ends within its variable v" in refusal(cut(path, size - 1))
    assert "its header needs" in refusal(patched(path, 16 if "DATA" in kind else 12, b"\x10"))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("place", "data", "said"), [(48, b"\xc8", "unknown type"), (32, b"\0\0\1", "needs")])
def test_matlab_tags(tmp_path, compressed, place, data, said):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": PIXELS})
    whole = patched(path, 128 + place, data).read_bytes()
    if compressed:
        path.write_bytes(whole[:128] + struct.pack("<II", 15, len(body := zlib.compress(whole[128:]))) + body)
    assert said in refusal(path)


def cells(*items):
    found = np.empty(len(items), object)
    for index, item in enumerate(items):
        found[index] = item
    return found


def test_matlab_twins_list_the_same_arrays(tmp_path):
    records = np.empty(2, [("image", object), ("name", object)])
    records["image"], records["name"] = cells(PIXELS, PIXELS.T), cells("one", "two")
    variables = {
        "top": PIXELS * 1j,
        "sparse": scipy.sparse.csc_array(np.eye(4)),
        "s": {"mask": PIXELS > 0, "inner": {"deep": cells(PIXELS / 2, cells("x", PIXELS[:3]))}},
        "records": records,
        "c": cells({"field": PIXELS.astype("f4")}, "text"),
    }
    expected = {
        "top": PIXELS * 1j,
        "s/mask": PIXELS > 0,
        "s/inner/deep/1": PIXELS / 2,
        "s/inner/deep/2/2": PIXELS[:3],
        "records/1/image": PIXELS,
        "records/2/image": PIXELS.T,
        "c/1/field": PIXELS.astype("f4"),
    }
    scipy.io.savemat(classic := tmp_path / "a.mat", variables, do_compression=True)
    for path in (classic, save_7_3(tmp_path / "b.mat", variables)):
        assert opened(path).variables == {name: (one.shape, one.dtype.name) for name, one in expected.items()}
        for name, array in expected.items():
            assert_reads(opened(path, variable=name), array, windows=1)
        assert_reads(opened(path, variable="records(2).image"), PIXELS.T, windows=1)
        assert "sparse, not an array" in refusal(path, variable="sparse")


def test_a_matlab_string_blocks_nothing_and_small_numbers_keep_their_class(tmp_path):
    def element(kind, body):
        return struct.pack(">II", kind, len(body)) + body + bytes(-len(body) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack(">II", kind, 0)) + b"".join(parts))

    def shape(*sides):
        return element(5, np.array(sides, ">i4").tobytes())

    def string(name):
        return array(17, element(1, name), element(1, b"MCOS"), element(1, b"string"), element(14, b""))

    doubles = array(6, shape(2, 3), element(1, b""), element(2, bytes(range(6))))
    fields = shape(4), element(1, b"tag\0img\0")
    body = string(b"label") + array(2, shape(1, 1), element(1, b"s"), *fields, string(b""), doubles)
    (path := tmp_path / "a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + body)
    assert_reads(source := opened(path), np.arange(6.0).reshape(3, 2).T)
    assert "did not read label, s/tag" in source.notes[0]


def test_the_limits_on_side_data_count_bytes(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["image"], file["gain"] = PIXELS, 7
        file.create_dataset("note", (2,), "S500000000")
        file.create_dataset("x", (20,), "S50000000").make_scale()
        file["image"].dims[1].attach_scale(file["x"])
    assert traced(lambda: opened(path))[1] < 50e6
    assert opened(path).metadata.described()["small datasets"] == {"gain": 7}


def odd_names(file):
    file[b"caf\xe9"] = 3
    file.create_group(b"\xff").attrs[b"\xfe"] = 1


def odd_types(file):
    h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2, 2)))
    file["nothing"], file["kind"] = h5py.Empty("f4"), np.dtype("f4")
    file["opaque"] = np.void(b"abc")


def odd_links(file):
    file["loop"], file["up"] = h5py.SoftLink("/loop"), file["/"]


def odd_attributes(file):
    file["image"].attrs.update(CLASS=3, DIMENSION_LIST=[1, 2], DIMENSION_LABELS=7)
    file.attrs.update(signal="image", axes=[[1, 2], [3, 4]], stpdask_output="{")


def coordinate_without_its_plugin(file):
    options = {"chunks": (20,), "compression": 60001, "allow_unknown_filter": True}
    file.create_dataset("x", (20,), "f4", **options).id.write_direct_chunk((0,), bytes(9))
    file["x"].make_scale()
    file["image"].dims[1].attach_scale(file["x"])


@pytest.mark.parametrize(
    "add", [odd_names, odd_types, odd_links, odd_attributes, coordinate_without_its_plugin]
)
def test_nothing_beside_an_hdf5_image_blocks_it(tmp_path, add):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["image"] = PIXELS
        add(file)
    assert_reads(opened(path), PIXELS, windows=1)


@pytest.mark.usefixtures("as_if_large")
def test_hdf5_values_that_are_arrays(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (5, 6), "3u1", chunks=(2, 2))[...] = (colours := noise((5, 6, 3)))
    assert_reads(opened(path), colours)


def test_a_coordinate_behind_a_plugin_is_kept_by_a_fresh_process(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["image"] = PIXELS
        file.create_dataset("x", data=np.zeros(20) + 5, **hdf5plugin.Zstd()).make_scale()
        file["image"].dims[1].attach_scale(file["x"])
    code = f"import stpdask; assert 'x' in stpdask.read({str(path)!r}).metadata['coordinates']"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_hdf5_file_that_is_being_written_is_not_called_damaged(tmp_path, cli):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["image"] = PIXELS
        file.flush()
        assert "is open for writing" in cli("info", path).stderr


@pytest.mark.parametrize(
    "fields",
    [
        {"xyzt_units": 255},
        {"xyzt_units": 7},
        {"qform_code": 1, "sform_code": 1, "quatern_b": 3},
        {"scl_slope": np.nan, "scl_inter": np.inf},
        {"pixdim": [0, -1, 0, np.nan, 0, 0, 0, 0]},
    ],
)
def test_odd_nifti_headers(tmp_path, fields):
    nibabel.save(nibabel.Nifti1Image(PIXELS, np.eye(4)), path := tmp_path / "a.nii")
    header = nibabel.Nifti1Header(path.read_bytes()[:348])
    for key, value in fields.items():
        header[key] = value
    patched(path, 0, header.binaryblock)
    assert_reads(opened(path), np.asarray(nibabel.load(path).dataobj).T, windows=1)
    assert stpdask.info(path).shape


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux rehearses")
def test_a_library_that_crashes_or_loops_is_a_line():
    def attempt(path):
        if path == "crash":
            ctypes.string_at(0)
        if path == "loop":
            sum(itertools.repeat(0))
        start = time.process_time()
        while time.process_time() < start + 0.7:  # slow, but it keeps returning to Python
            pass

    rehearse(["slow"], attempt, "it", seconds=0.5)
    with pytest.raises(stpdask.InputError, match=r"^crash is .* it crashes on it"):
        rehearse(["slow", "crash", "slow"], attempt, "it")
    with pytest.raises(stpdask.InputError, match=r"^loop is .* does not get past"):
        rehearse(["loop"], attempt, "it", seconds=0.5)
