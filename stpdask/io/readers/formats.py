"""Which reader takes a file: told by its first bytes, and by its name only where those say nothing."""

import re
from contextlib import suppress
from importlib import import_module
from typing import NamedTuple

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.locations import join, redact
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File, kind_of
from stpdask.io.readers.foreign import refuse_foreign
from stpdask.io.readers.links import Links
from stpdask.io.readers.rehearsal import rehearse
from stpdask.io.readers.slides.vendors import BY_SUFFIX
from stpdask.io.readers.stored import Stored, unreadable
from stpdask.io.readers.unpacked import PACKERS, Unpacked


class Format(NamedTuple):
    name: str
    reader: str
    """The module and the function that open it, which are imported on first use."""
    signature: bytes = rb"(?!)"
    suffixes: tuple[str, ...] = ()
    """The suffixes that tell it where a file lacks the signature."""
    packs: bool = False
    """Whether it is also read from inside gzip, bzip2 and xz."""


DICOM = Format("DICOM", "science.dicom:open_dicom", rb".{128}DICM", (".dcm", ".dicom", ".ima"))
NIFTI = Format(
    "NIfTI",
    "science.nifti:open_nifti",
    rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0",
    (".nii",),
    packs=True,
)
ENVI = Format("ENVI", "science.gdal:open_envi", rb"ENVI\s", packs=True)
HDF5 = Format(
    "HDF5",
    "science.hdf5:open_hdf5",
    rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n",
    (".h5", ".hdf5", ".he5", ".nxs"),
)
SLIDE = Format("a slide", "slides.reading:open_by_suffix")
RAW = Format("raw binary", "arrays.npy:open_raw")
PICTURES = (
    Format("TIFF", "tiff.opening:open_tiff", rb"II[*+]\0|MM\0[*+]"),
    Format(".npy", "arrays.npy:open_npy", rb"\x93NUMPY", packs=True),
    Format("PNG", "pictures.png:open_png", rb"\x89PNG\r\n\x1a\n"),
    Format("JPEG", "pictures.jpeg:open_jpeg", rb"\xff\xd8\xff"),
    Format("BMP", "pictures.pillow:open_bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    Format("GIF", "pictures.pillow:open_gif", rb"GIF8[79]a"),
    Format("WebP", "pictures.pillow:open_webp", rb"RIFF....WEBP"),
)
VIDEO = Format(
    "video",
    "pictures.video:open_video",
    rb"....(ftyp(?!avi[fs]|hei[cx]|mif1|crx )|moov|mdat|wide)|RIFF....AVI |\x1aE\xdf\xa3|OggS"
    rb"|FLV\x01|\0\0\x01[\xba\xb3]|0&\xb2u|YUV4MPEG2|G[\0\x40].{186}G|....G[\0\x40].{190}G",
)
_FORMATS = (
    DICOM,  # its preamble may look like anything
    *PICTURES,
    Format(
        "MATLAB", "science.matlab:open_matlab", rb"MATLAB \d|.{124}(\0[\x01\x02]IM|[\x01\x02]\0MI)", (".mat",)
    ),
    HDF5,
    Format("NetCDF 3", "science.netcdf3:open_netcdf3", rb"CDF[\x01\x02\x05]"),
    Format("a zip", "arrays.zipped:open_zip", rb"PK\x03\x04"),
    Format("CZI", "science.czi:open_czi", rb"ZISRAWFILE"),
    Format("ND2", "science.nd2:open_nd2", rb"\xda\xce\xbe\x0a", (".nd2",)),
    Format("LIF", "science.lif:open_lif", rb"p\0\0\0....\*....[<L]\0"),
    NIFTI,
    Format(
        "MRC",
        "science.mrc:open_mrc",
        rb".{208}MAP[ \0]",
        (".mrc", ".mrcs", ".st", ".ali", ".preali"),
        packs=True,
    ),
    Format("FITS", "science.fits:open_fits", rb"SIMPLE  = ", packs=True),
    Format("JPEG 2000", "science.gdal:open_jpeg2000", rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51"),
    Format("VRT", "science.gdal:open_vrt", rb"(\xef\xbb\xbf)?(\s|<\?[^>]*>|<!--[^>]*>)*<VRTDataset"),
    Format(
        "OME-XML",
        "tiff.opening:open_tiff",
        rb"(\xef\xbb\xbf)?(\s|<\?[^>]*>|<!--[^>]*>)*<(\w+:)?OME[\s>]",
        (".ome",),
    ),
    ENVI,
    VIDEO,
)
_SIGNATURES = [(one, re.compile(one.signature, re.DOTALL)) for one in _FORMATS]
OTHER = Format("an image", "pictures.other:open_other")
_HEAD_BYTES = 2056
_HEADERLESS = ("", ".raw", ".img", ".dat", ".bin", ".bsq", ".bil", ".bip")
"""Suffixes of samples with a header beside them, which may begin with any signature by chance."""


def is_zarr(location: str) -> bool:
    return any(kind_of(join(location, key)) == "file" for key in ("zarr.json", ".zarray", ".zgroup"))


def header_beside(file: File) -> File | None:
    """Return the .hdr file of ENVI, Analyze or a NIfTI pair, if there is one."""
    stem = re.sub(r"(\.[^./]*)?(\.gz)?$", "", file.location, count=1)
    places = (f"{file.location}.hdr", f"{stem}.hdr", f"{stem}.HDR", f"{stem}.hdr.gz")
    if file.remote and "?" in file.location:
        return None
    return next((unpacked(File(place)) for place in places if kind_of(place) == "file"), None)


def samples_beside(header: File) -> File:
    stem = re.sub(r"\.hdr(\.gz)?$", "", header.location, flags=re.IGNORECASE)
    for suffix in (*_HEADERLESS, *map(str.upper, _HEADERLESS), ".img.gz"):
        if stem != header.location and kind_of(stem + suffix) == "file":
            return File(stem + suffix)
    raise InputError(f"{header.name} is a header with no samples beside it; name the file that has them")


def unpacked(file: File) -> File:
    """Return what a file unpacks to if it is compressed as a whole, and else the file itself."""
    if file.read(0, 3) in PACKERS:
        return Unpacked(file)
    return file


def format_of(file: File) -> Format | None:
    """Tell a file's format by its signature, else by its suffix, else by a header beside it."""
    head = file.read(0, _HEAD_BYTES)
    suffix = file.suffix
    if suffix in BY_SUFFIX:  # a MIRAX file is itself a JPEG, but only of a preview
        return SLIDE
    found = next((one for one, signature in _SIGNATURES if signature.match(head)), None)
    if suffix == ".nd2" and found and found.name == "JPEG 2000":  # as early versions are
        found = None
    found = found or next((one for one in _FORMATS if suffix in one.suffixes), None)
    if not found and re.match(rb"\x08\0[\0\x01\x05\x08]\0(UL|CS|.\0\0\0)", head, re.DOTALL):
        found = DICOM  # older ones have no preamble
    may_be_bare = not found or (suffix in _HEADERLESS and not file.remote)
    if may_be_bare and (header := header_beside(file)):
        start = header.read(0, 4)
        if start == b"ENVI" and found not in PICTURES:
            return ENVI
        # NIfTI and Analyze begin with the size of their header, 348 or 540, in either byte order.
        if not found and start.strip(b"\0") in (b"\x5c\x01", b"\x01\x5c", b"\x1c\x02", b"\x02\x1c"):
            return NIFTI
    return found


def rehearse_hdf5(locations: list[str], settings: ReadSettings) -> None:
    """Refuse local HDF5 files on which that library would crash or hang. The first tells the format."""
    first = File(locations[0])
    if first.remote or not re.match(HDF5.signature, first.read(0, _HEAD_BYTES), re.DOTALL):
        return
    with suppress(ImportError):  # the real attempt names the extra
        from h5py import h5f

        import_module("stpdask.io.readers.science.hdf5")  # once, for both attempts
        # A child must not flush a file that this process is writing.
        if all(file.get_intent() == h5f.ACC_RDONLY for file in h5f.get_obj_ids(types=h5f.OBJ_FILE)):
            rehearse(locations, lambda location: open_file(location, settings), "HDF5")


def open_file(location: str, settings: ReadSettings) -> Stored:
    file = File(location)
    found = None
    try:
        if file.size() == 0:
            raise InputError(f"{file.name} is an empty file")
        if settings.shape:
            found = RAW
        else:
            file = unpacked(file)
            found = format_of(file)
        if not found:
            refuse_foreign(file)
        if isinstance(file, Unpacked) and not (found and found.packs):
            raise InputError(f"{file.name} is compressed as a whole; unpack it first")
        module, function = (found or OTHER).reader.split(":")
        stored: Stored = getattr(import_module(f"stpdask.io.readers.{module}"), function)(file, settings)
        file.note_found(stored.locations)
        stored.notes += Links(file, settings).cautions([*stored.locations, *stored.remote_parts])
        return stored
    except MemoryError:
        raise InputError(
            f"{file.name}: its header asks for more memory than there is; it may be damaged"
        ) from None
    except Exception as error:
        failure = unreadable(file.name, error)
        if failure is error or not found or not found.reader.startswith("science"):
            raise failure from None
        cause = redact(cause_of(error))[:300]
        raise InputError(
            f"{file.name} cannot be read as {found.name}, and may be truncated or damaged: {cause}"
        ) from None
