"""Formats that are known and not read, each with the way round it."""

import re

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File

_BIOFORMATS = "convert it to OME-TIFF with Bio-Formats' bfconvert, or to OME-Zarr with bioformats2raw"
_GDAL = "make a VRT of it with gdal_translate -of VRT, and name that"
_ITK = "convert it to NIfTI, as SimpleITK or 3D Slicer can"
_NIBABEL = "convert it to NIfTI with nibabel"
_ROSETTA = "load it with RosettaSciIO, and pass the array or save it as HDF5"
_TIFF = "export it as TIFF"

# Name: the start of such a file, its suffixes, and what to do.
_FOREIGN = {
    "a GRIB file": (
        rb"GRIB",
        ".grib .grib2 .grb .grb2",
        "convert it with cdo -f nc4 copy, or grib_to_netcdf",
    ),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", "", "convert it with h4toh5, or with gdal_translate"),
    "an Erdas Imagine file": (rb"EHFA_HEADER_TAG", "", _GDAL),
    "a NITF file": (rb"NITF0|NSIF0", "", _GDAL),
    "a PDS or ISIS file": (rb"PDS_VERSION_ID|Object *= *IsisCube", "", _GDAL),
    "an Esri grid": (rb"(?i:ncols) ", ".adf .bil .bip .bsq .flt", _GDAL),
    "a GeoPackage": (rb"SQLite format 3\0.{52}GP", "", _GDAL),
    "an SRTM tile": (b"", ".hgt", _GDAL),
    "an ECW or MrSID file": (b"", ".ecw .sid", "convert it to GeoTIFF with a GDAL that has that driver"),
    "a NRRD file": (rb"NRRD000", "", _ITK),
    "a MetaImage": (rb"ObjectType *=", ".mha .mhd", _ITK),
    "a FreeSurfer, AFNI or PAR/REC file": (b"", ".mgh .mgz .brik .head .par", _NIBABEL),
    "an Olympus file": (rb"OLYMPUSRAWFORMAT|SIS\0", ".oib .oif .oir .vsi .ets", _BIOFORMATS),
    "a Zeiss ZVI file": (b"", ".zvi", _BIOFORMATS),
    "a Leica project": (b"", ".xlef .xlif .lei", "save it as one .lif file in LAS X"),
    "a DeltaVision file": (b"", ".dv .r3d", _BIOFORMATS),
    "a SlideBook, Volocity or ICS file": (b"", ".sld .sldy .mvd2 .ics .ids", _BIOFORMATS),
    "a Philips iSyntax slide": (b"", ".isyntax .i2syntax", _TIFF),
    "a large Photoshop document (PSB)": (rb"8BPS\0\x02", "", _TIFF),
    "a Gatan, TIA or Bruker file": (b"", ".dm3 .dm4 .ser .emi .bcf", _ROSETTA),
    "a SEG-Y file": (b"", ".segy .sgy", "load it with segyio, and pass the array or save it as .npy"),
    "a HEIF picture": (rb"....ftyp(hei[cx]|mif1)", "", "convert it to PNG with heif-convert"),
    "a JPEG XL picture": (rb"\0\0\0\x0cJXL ", ".jxl", "convert it to PNG with djxl"),
    "an OpenEXR picture": (rb"v/1\x01", "", "convert it to TIFF with oiiotool"),
    "a camera's raw file": (b"", ".cr3 .crw .raf .orf .rw2", "develop it to TIFF with dcraw or darktable"),
    "a PDF, PostScript or vector drawing": (rb"%PDF|%!PS|\xc5\xd0\xd3\xc6", ".svg .wmf .emf", _TIFF),
    "a table of text": (
        b"",
        ".csv .tsv",
        "load it with numpy.loadtxt, and pass the array or save it as .npy",
    ),
    "a Python pickle": (b"", ".pkl .pickle .pt .pth", "save its array as .npy"),
    "a tar archive": (rb".{257}ustar", "", "unpack it first"),
}


def refuse_foreign(file: File) -> None:
    head = file.read(0, 512)
    for name, (signature, suffixes, advice) in _FOREIGN.items():
        if (signature and re.match(signature, head, re.DOTALL)) or file.suffix in suffixes.split():
            raise InputError(f"{file.name} is {name}, and stpdask has no reader for that; {advice}")
