"""A tiny sound file of every format. Each function writes one into a folder, and returns its path."""

import gzip
import shutil
from functools import partial

import av
import h5py
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pydicom
import rasterio
import scipy.io
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image
from pylibCZIrw import czi

import stpdask
from tests.io.readers.helpers import smooth
from tests.io.readers.science.test_instruments import dicom, write_lif
from tests.io.readers.science.twins import save_7_3
from tests.io.readers.slides import vendors
from tests.system import ROOT

PICTURE = smooth(20, 24)
STACK = PICTURE.transpose(2, 0, 1).astype("uint16")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
VARIABLES = {"a": STACK, "s": {"b": PICTURE * 1j, "t": "text"}, "c": np.array([np.eye(2), "x"], object)}


def picture(folder, suffix, **options):
    image = Image.fromarray(PICTURE)
    frames = {"save_all": True, "append_images": [image.rotate(9)]} if options.pop("frames", False) else {}
    image.save(path := folder / f"a.{suffix}", **frames, **options)
    return path


def tiff(folder, **options):
    tifffile.imwrite(path := folder / "a.tif", STACK, photometric="minisblack", **options)
    return path


def gdal(folder, driver, suffix):
    with rasterio.open(
        path := folder / f"a.{suffix}", "w", driver, 24, 20, 3, dtype="uint16", **PLACE
    ) as file:
        file.write(STACK)
    return path


def vrt(folder):
    import rasterio.shutil

    rasterio.shutil.copy(gdal(folder, "GTiff", "tif"), path := folder / "a.vrt", driver="VRT")
    return path


def numpy(folder, zipped):
    (np.savez_compressed if zipped else np.save)(folder / "a", STACK)
    return next(folder.iterdir())


def matlab(folder, **options):
    scipy.io.savemat(
        path := folder / "a.mat", {"a": STACK[0]} if "format" in options else VARIABLES, **options
    )
    return path


def matlab_7_3(folder):
    return save_7_3(folder / "a.mat", VARIABLES)


def hdf5(folder):
    with h5py.File(path := folder / "a.h5", "w") as file:
        file.create_dataset("group/a", data=STACK, chunks=(1, 10, 10), compression="gzip").attrs["units"] = (
            "m"
        )
        file["gain"] = 3
        layout = h5py.VirtualLayout((4, 20, 24), STACK.dtype)
        layout[:3] = h5py.VirtualSource(file["group/a"])
        file.create_virtual_dataset("virtual", layout)
    return path


def netcdf(folder, kind):
    with netCDF4.Dataset(path := folder / "a.nc", "w", format=kind) as file:
        for name, side in zip(("time", "y", "x"), (None, 20, 24), strict=True):
            file.createDimension(name, side)
            file.createVariable(name, "f4", name)[:] = np.arange(side or 3)
        file.createVariable("a", "i2", ("time", "y", "x"), fill_value=-1)[:] = STACK
        file["a"].setncatts({"scale_factor": 0.5, "units": "K"})
    return path


def astronomy(folder, kind):
    extension = kind(STACK.astype("i2"), fits.Header({"CRVAL1": 3.0, "CDELT1": 2.0, "CRPIX1": 1}))
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(path := folder / "a.fits")
    return path


def nifti(folder, kind):
    nibabel.save(kind(STACK, np.eye(4)), path := folder / "a.nii")
    return path


def gzipped(folder):
    (path := folder / "a.nii.gz").write_bytes(
        gzip.compress(nifti(folder, nibabel.Nifti1Image).read_bytes(), mtime=0)
    )
    (folder / "a.nii").unlink()
    return path


def mrc(folder):
    mrcfile.write(path := folder / "a.mrc", STACK)
    return path


def medical(folder):
    data = dicom(STACK, PixelSpacing=[0.5, 0.5], SOPInstanceUID="1.2.3.4")
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    data.save_as(path := folder / "a.dcm", enforce_file_format=True)
    return path


def zeiss(folder):
    with czi.create_czi(str(path := folder / "a.czi")) as file:
        for depth, plane in enumerate(STACK):
            file.write(plane, plane={"Z": depth})
        file.write_metadata(scale_x=1e-6)
    return path


def leica(folder):
    write_lif(path := folder / "a.lif", PICTURE, [(1, 24, 1), (2, 20, 24), (3, 3, 480)], [(0, "Red", 0)])
    return path


def nikon(folder):
    """Nothing writes ND2, so it takes a public sample."""
    sample = ROOT.parent / "shared/samples-science/nikon_cluster.nd2"
    return sample.exists() and shutil.copyfile(sample, folder / "a.nd2")


def video(folder):
    with av.open(path := folder / "a.mp4", "w") as file:
        stream = file.add_stream("mpeg4", 5)
        stream.width, stream.height = 24, 20
        for _ in range(3):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(PICTURE)))
        file.mux(stream.encode())
    return path


def labelled_zarr(folder, version):
    data = xarray.Dataset({"a": (("time", "y", "x"), STACK)}, {"x": np.arange(24.0), "y": np.arange(20.0)})
    data.to_zarr(path := folder / "a.zarr", zarr_format=version, consolidated=False)
    return path


def ome_zarr(folder):
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "yx")]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
    omero = {
        "channels": [{"label": name, "color": "FF0000", "window": {"start": 0, "end": 9}} for name in "abc"]
    }
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}], "omero": omero}
    group = zarr.create_group(path := folder / "a.zarr", attributes={"ome": ome})
    group.create_array("0", data=STACK, chunks=(1, 10, 12), shards=(1, 20, 24))
    return path


def store(folder, fixture):
    return shutil.copytree(fixture, folder / fixture.name)


def labelled_store(folder, write):
    """The fixtures have few metadata."""
    stpdask.compress(source := write(folder), path := folder / "a.stp.zarr", psnr=30)
    source.unlink()
    return path


SEEDS = {
    **{
        suffix: partial(picture, suffix=suffix)
        for suffix in ("png", "jpg", "bmp", "webp", "avif", "ppm", "tga")
    },
    **{f"moving-{suffix}": partial(picture, suffix=suffix, frames=True) for suffix in ("png", "gif", "webp")},
    "tiff": tiff,
    "tiff-tiled": partial(tiff, tile=(16, 16), compression="zlib", bigtiff=True),
    "tiff-imagej": partial(tiff, imagej=True),
    "tiff-ome": partial(tiff, ome=True, compression="lzw"),
    "geotiff": partial(gdal, driver="GTiff", suffix="tif"),
    "envi": partial(gdal, driver="ENVI", suffix="img"),
    "jpeg2000": partial(gdal, driver="JP2OpenJPEG", suffix="jp2"),
    "vrt": vrt,
    "npy": partial(numpy, zipped=False),
    "npz": partial(numpy, zipped=True),
    "matlab-4": partial(matlab, format="4"),
    "matlab-5": matlab,
    "matlab-7": partial(matlab, do_compression=True),
    "matlab-7.3": matlab_7_3,
    "hdf5": hdf5,
    "netcdf-3": partial(netcdf, kind="NETCDF3_CLASSIC"),
    "netcdf-5": partial(netcdf, kind="NETCDF3_64BIT_DATA"),
    "netcdf-4": partial(netcdf, kind="NETCDF4"),
    "fits": partial(astronomy, kind=fits.ImageHDU),
    "fits-tiled": partial(astronomy, kind=fits.CompImageHDU),
    "nifti-1": partial(nifti, kind=nibabel.Nifti1Image),
    "nifti-2": partial(nifti, kind=nibabel.Nifti2Image),
    "nifti-gzip": gzipped,
    "mrc": mrc,
    "dicom": medical,
    "czi": zeiss,
    "lif": leica,
    "nd2": nikon,
    "video": video,
    "slide-philips": vendors.philips,
    "slide-mirax": vendors.mirax,
    "zarr-2": partial(labelled_zarr, version=2),
    "zarr-3": partial(labelled_zarr, version=3),
    "ome-zarr": ome_zarr,
    "store-of-netcdf": partial(labelled_store, write=partial(netcdf, kind="NETCDF4")),
    "store-of-geotiff": partial(labelled_store, write=partial(gdal, driver="GTiff", suffix="tif")),
    **{
        f"store-{fixture.name.partition('.')[0]}": partial(store, fixture=fixture)
        for fixture in sorted((ROOT / "tests/fixtures").glob("*.stp.zarr"))
    },
}
