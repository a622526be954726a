"""What has no reader of its own, and what all the readers that lean on a library share."""

import subprocess
import sys
import zipfile

import fsspec
import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image

from tests.io.readers.helpers import (
    assert_reads,
    assert_refused_when_cut,
    noise,
    opened,
    pixels,
    refusal,
    smooth,
)

LIBRARIES = (
    "h5py hdf5plugin netCDF4 xarray pylibCZIrw nd2 liffile mrcfile nibabel pydicom rasterio astropy imageio"
)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("a.tga", (20, 30, 4)), ("a.pcx", (20, 30, 3)), ("a.qoi", (20, 30, 3)), ("a.pgm", (20, 30))],
)
def test_pictures(tmp_path, name, shape):
    Image.fromarray(array := noise(shape)).save(path := tmp_path / name)
    assert_reads(source := opened(path), array, windows=1)
    assert source.metadata.colour.alpha == ("straight" if shape[-1] == 4 else None)
    assert_refused_when_cut(path)


def test_nothing_is_cut_to_8_bits_or_stretched(tmp_path):
    array = noise((20, 30, 3), ">u2", top=4095)
    (path := tmp_path / "a.ppm").write_bytes(b"P6 30 20 4095\n" + array.tobytes())
    assert_reads(source := opened(path), array)
    assert source.metadata.values.bits == 12
    path.write_text("P2 3 2 1000\n1 2 3 # a remark\n4 5 1000\n")
    assert_reads(opened(path), np.array([[1, 2, 3], [4, 5, 1000]], "uint16"))
    Image.fromarray(noise((20, 30, 3))).save(path := tmp_path / "a.sgi", bpc=2)
    assert "more than 8 bits" in refusal(path)
    (path := tmp_path / "a.avif").write_bytes(
        imagecodecs.avif_encode(array.astype("u2"), bitspersample=12, speed=10)
    )
    assert "more than 8 bits" in refusal(path)


def test_frames_palettes_and_rotation_are_kept(tmp_path, monkeypatch):
    frames = [Image.fromarray(smooth(20, 30) // divisor) for divisor in (1, 2)]
    frames[0].save(path := tmp_path / "a.avif", save_all=True, append_images=frames[1:], speed=10)
    assert np.abs(pixels(opened(path)) - np.array(frames, float)).mean() < 4
    (exif := Image.Exif())[274] = 6
    frames[0].save(path, exif=exif, speed=10)
    assert np.abs(pixels(opened(path)) - np.rot90(np.array(frames[0], float), -1)).mean() < 4
    (indexed := frames[0].quantize(9)).save(path := tmp_path / "a.pcx")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert_reads(opened(path), np.asarray(indexed.convert("RGB")), windows=0)


def test_a_format_of_imageio_itself(tmp_path):
    iio.imwrite(path := tmp_path / "a.bsdf", array := noise((20, 30), "float32"))
    assert_reads(source := opened(path), array, windows=1)
    assert "imageio" in source.format


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("forecast", b"GRIB", "GRIB file, and stpdask has no reader for that; convert it with cdo"),
        ("a.oir", b"", "bfconvert"),
        ("a.nrrd", b"NRRD0004", "NIfTI"),
        ("a.eps", b"%!PS-Adobe", "export it as TIFF"),
        ("a.raw", b"\0\0\2\0", "if it is raw binary, give"),
        ("a.hdr", b"ENVI\n", "no samples beside it"),
    ],
)
def test_a_known_format_is_named_with_the_way_round(tmp_path, name, start, words):
    (path := tmp_path / name).write_bytes(start + bytes(600))
    assert words in refusal(path)


def test_archives_are_to_be_unpacked(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.png", png := imagecodecs.png_encode(noise((5, 5))))
    assert "unzip it first" in refusal(path)
    (path := tmp_path / "a.png.gz").write_bytes(imagecodecs.gzip_encode(png))
    assert "unpack it first" in refusal(path)


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"\x89HDF\r\n\x1a\n", "h5py", "netcdf"),
        (b"ZISRAWFILE", "pylibCZIrw.czi", "microscopy"),
        (bytes(128) + b"DICM", "pydicom", "medical"),
        (b"<VRTDataset", "rasterio", "geo"),
        (b"SIMPLE  = ", "astropy.io.fits", "fits"),
    ],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, start, module, extra):
    (path := tmp_path / "a").write_bytes(start + bytes(600))
    monkeypatch.setitem(sys.modules, module, None)
    assert f"'{extra}' extra" in refusal(path)


def test_no_library_is_loaded_before_a_file_needs_it(tmp_path):
    np.save(path := tmp_path / "a.npy", np.eye(3))
    program = (
        "import sys, stpdask, stpdask.cli.commands as c; "
        "c.root(['compress', '--help'], standalone_mode=False); "
        f"stpdask.read(sys.argv[1]); sys.exit(str({set(LIBRARIES.split())} & set(sys.modules) or '') or 0)"
    )
    run = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    "name",
    [
        "ocean_basins.nc",
        "nikon_cluster.nd2",
        "leica_wavelengths.lif",
        "fmri_4d.nii.gz",
        "cryoem.map",
        "ct_slice.dcm",
        "radio_cube.fits",
    ],
)
def test_behind_a_url(science_samples, name):
    memory = fsspec.filesystem("memory")
    memory.pipe(url := f"memory://science/{name}", (science_samples / name).read_bytes())
    try:
        assert_reads(opened(url), pixels(opened(science_samples / name)), windows=0)
    finally:
        memory.rm(url)


def test_a_folder_of_them(tmp_path):
    for index, frame in enumerate(array := noise((3, 20, 30))):
        Image.fromarray(frame).save(tmp_path / f"{index}.pgm")
    assert_reads(opened(tmp_path), array, windows=1)
