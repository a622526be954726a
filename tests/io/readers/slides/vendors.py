"""Small slides in the vendors' own layouts. Each function writes one into a folder, and returns its path."""

import base64
import io
import struct

import numpy as np
import tifffile
from PIL import Image
from pydicom import Dataset, FileMetaDataset, uid

from tests.pictures import photograph

TILE = 128
TILED = {"tile": (TILE, TILE), "compression": "jpeg", "photometric": "rgb", "metadata": None}


def jpeg(pixels, **options):
    Image.fromarray(pixels).save(data := io.BytesIO(), "JPEG", **options)
    return data.getvalue()


def profile():
    from PIL import ImageCms

    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def tiles_of(pixels, skip=()):
    corners = [(y, x) for y in range(0, len(pixels), TILE) for x in range(0, pixels.shape[1], TILE)]
    return [None if at in skip else pixels[y : y + TILE, x : x + TILE] for at, (y, x) in enumerate(corners)]


def write_tiles(file, pixels, skip=(), **options):
    file.write(iter(tiles_of(pixels, skip)), shape=pixels.shape, dtype="uint8", **TILED, **options)


def aperio(folder, skip=(), scan=None):
    scan = photograph(512, 768) if scan is None else scan
    words = "Aperio Image Library v12\r\n768x512 (128x128) JPEG/RGB Q=70|AppMag = 40|MPP = 0.25"
    with tifffile.TiffWriter(path := folder / "aperio.svs") as file:
        write_tiles(file, scan, skip, description=words, iccprofile=profile())
        file.write(scan[::16, ::16], description="Aperio Image Library v12\r\nthumbnail", metadata=None)
        write_tiles(file, scan[::4, ::4], description="Aperio Image Library v12\r\nlevel")
        label = "Aperio Image Library v12\r\nlabel 40x40"
        file.write(photograph(40, 40), description=label, subfiletype=1, metadata=None)
    return path


def hamamatsu(folder):
    """One JPEG with restart markers, under a directory whose link and values have 64 bits."""
    data = jpeg(photograph(256, 512), subsampling=0, restart_marker_blocks=16)
    scan = data.index(b"\xff\xda")
    starts = [scan + 2 + int.from_bytes(data[scan + 2 : scan + 4])]
    starts += [at + 2 for at in range(starts[0], len(data)) if data[at] == 255 and 208 <= data[at + 1] <= 215]
    short, long, text, fraction, real = (3, "H"), (4, "I"), (2, "B"), (5, "I"), (11, "f")
    tags = {
        256: (long, [512]),
        257: (long, [256]),
        258: (short, [8, 8, 8]),
        259: (short, [7]),
        262: (short, [6]),
        271: (text, b"Hamamatsu\0"),
        273: (long, [12]),
        277: (short, [3]),
        278: (long, [256]),
        279: (long, [len(data)]),
        282: (fraction, [40000, 1]),
        283: (fraction, [40000, 1]),
        296: (short, [3]),
        305: (text, b"NDP.scan\0"),
        530: (short, [1, 1]),
        65420: (long, [1]),
        65421: (real, [40.0]),
        65424: ((9, "i"), [0]),
        65426: (long, starts),
    }
    body, entries = data + bytes(len(data) % 2), b""
    for code, ((kind, form), values) in tags.items():
        value = struct.pack(f"<{len(values)}{form}", *values)
        if len(value) > 4:
            body, value = body + value + bytes(len(value) % 2), struct.pack("<I", 12 + len(body))
        entries += struct.pack("<HHI4s", code, kind, len(values) // (2 if kind == 5 else 1), value)
    directory = struct.pack("<H", len(tags)) + entries + bytes(8 + 4 * len(tags))
    (path := folder / "hamamatsu.ndpi").write_bytes(
        b"II*\0" + struct.pack("<Q", 12 + len(body)) + body + directory
    )
    return path


def leica(folder, regions=((256, 128),), light="brightfield"):
    """An overview, then regions of 384 x 256 pixels of 0.5 um at these rows and columns."""
    pages, images = [], ""
    views = [(2048, 1024, 0, 0, 8), *((384, 256, *corner, 1) for corner in regions)]
    for number, (rows, columns, top, left, shrink) in enumerate(views):
        pixels, levels = photograph(rows // shrink, columns // shrink), ""
        for level in (0, 1):
            smaller = pixels[:: 4**level, :: 4**level]
            sizes = f'sizeX="{smaller.shape[1]}" sizeY="{len(smaller)}"'
            levels += f'<dimension {sizes} r="{level}" ifd="{len(pages)}"/>'
            pages.append((smaller, 2e4 / shrink / 4**level))
        images += (
            f'<image name="image_{number}">'
            f'<pixels sizeX="{pixels.shape[1]}" sizeY="{len(pixels)}">{levels}</pixels>'
            f'<view sizeX="{columns * 500}" sizeY="{rows * 500}" '
            f'offsetX="{left * 500}" offsetY="{top * 500}"/>'
            "<scanSettings><objectiveSettings><objective>20</objective></objectiveSettings>"
            "<illuminationSettings>"
            f"<illuminationSource>{light if number else 'brightfield'}</illuminationSource>"
            "</illuminationSettings></scanSettings></image>"
        )
    xml = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">'
        f'<collection sizeX="512000" sizeY="1024000">{images}</collection></scn>'
    )
    with tifffile.TiffWriter(path := folder / "leica.scn", bigtiff=True) as file:
        for number, (pixels, density) in enumerate(pages):
            scale = {"resolution": (density, density), "resolutionunit": "centimeter"}
            file.write(pixels, description=None if number else xml, **scale, **TILED)
    return path


LABEL = base64.b64encode(jpeg(photograph(16, 16))).decode()


def philips(folder, skip=(1, 2, 7), scan=None):
    def attribute(name, value):
        return f'<Attribute Name="{name}">{value}</Attribute>'

    def objects(kind, *bodies):
        return "".join(f'<DataObject ObjectType="{kind}">{body}</DataObject>' for body in bodies)

    sizes = [attribute("DICOM_PIXEL_SPACING", f'"{mm}" "{mm}"') for mm in (0.00025, 0.0005)]
    levels = f"<Array>{objects('PixelDataRepresentation', *sizes)}</Array>"
    main = attribute("PIM_DP_IMAGE_TYPE", "WSI") + sizes[0]
    main += attribute("PIIM_PIXEL_DATA_REPRESENTATION_SEQUENCE", levels)
    label = attribute("PIM_DP_IMAGE_TYPE", "LABELIMAGE") + attribute("PIM_DP_IMAGE_DATA", LABEL)
    images = attribute("PIM_DP_SCANNED_IMAGES", f"<Array>{objects('DPScannedImage', main, label)}</Array>")
    xml, scan = (
        f'<?xml version="1.0"?>{objects("DPUfsImport", images)}',
        photograph(768, 768) if scan is None else scan,
    )
    with tifffile.TiffWriter(path := folder / "philips.tiff", bigtiff=True) as file:
        write_tiles(file, scan, skip, software="Philips DP v1.0", description=xml)
        write_tiles(file, scan[::2, ::2], software="Philips DP v1.0", description="level=1", subfiletype=1)
    return path


def ventana(folder):
    """Two rows of three tiles, which overlap by 16 pixels. They are numbered in a serpentine from below."""
    pairs = [("RIGHT", 1, 2), ("RIGHT", 2, 3), ("RIGHT", 6, 5), ("RIGHT", 5, 4), ("UP", 1, 6), ("UP", 3, 4)]
    joints = "".join(
        f'<TileJointInfo FlagJoined="1" Confidence="100" Direction="{way}" Tile1="{one}" Tile2="{other}" '
        f'OverlapX="{16 * (way == "RIGHT")}" OverlapY="{16 * (way == "UP")}"/>'
        for way, one, other in pairs
    )
    stitching = (
        f'<EncodeInfo Ver="2"><SlideStitchInfo><ImageInfo AOIScanned="1" Width="{TILE}" Height="{TILE}" '
        f'NumRows="2" NumCols="3" Pos-X="0" Pos-Y="0">{joints}</ImageInfo></SlideStitchInfo>'
        '<AoiOrigin><AOI0 OriginX="0" OriginY="0"/></AoiOrigin></EncodeInfo>'
    )

    def xmp(text):
        return [(700, "B", len(text), text.encode())]

    with tifffile.TiffWriter(path := folder / "ventana.bif", bigtiff=True) as file:
        scanner = xmp('<iScan Magnification="40" ScanRes="0.25"/>')
        file.write(photograph(64, 32), description="Label Image", extratags=scanner, metadata=None)
        write_tiles(
            file, photograph(256, 384), description="level=0 mag=40 quality=90", extratags=xmp(stitching)
        )
    return path


def trestle(folder):
    words = "Objective Power=10;OverlapsXY= 16 16;Background Color=E6E6E6"
    with tifffile.TiffWriter(path := folder / "trestle.tif") as file:
        write_tiles(
            file, photograph(256, 384), software="MedScan v3", description=words, resolution=(0.5, 0.5)
        )
    return path


def mirax(folder):
    """Four by four tiles, of which two were not scanned."""
    scan, name = photograph(512, 512), "0123456789abcdef0123456789abcdef"
    (data := folder / "mirax").mkdir()
    (path := folder / "mirax.mrxs").write_bytes(jpeg(scan[::8, ::8]))
    stored, entries = b"", []
    for number, tile in enumerate(tiles_of(scan, (5, 6))):
        if tile is not None:
            entries += [number, len(stored), len(jpeg(tile)), 0]
            stored += jpeg(tile)
    (data / "Data0000.dat").write_bytes(stored)
    start = len(f"01.02{name}")
    table = [start + 8, 0, start + 12, 0, start + 20, len(entries) // 4, 0, *entries]
    (data / "Index.dat").write_bytes(f"01.02{name}".encode() + np.array(table, "<i4").tobytes())
    (data / "Slidedat.ini").write_text(
        f"[GENERAL]\nSLIDE_VERSION=01.03\nSLIDE_ID={name}\nIMAGENUMBER_X=4\nIMAGENUMBER_Y=4\n"
        "OBJECTIVE_MAGNIFICATION=20\nCameraImageDivisionsPerSide=1\n"
        "[HIERARCHICAL]\nINDEXFILE=Index.dat\nHIER_COUNT=1\nNONHIER_COUNT=0\nHIER_0_NAME=Slide zoom level\n"
        "HIER_0_COUNT=1\nHIER_0_VAL_0_SECTION=LEVEL\n[DATAFILE]\nFILE_COUNT=1\nFILE_0=Data0000.dat\n"
        "[LEVEL]\nIMAGE_CONCAT_FACTOR=0\nOVERLAP_X=0\nOVERLAP_Y=0\nMICROMETER_PER_PIXEL_X=0.5\n"
        f"MICROMETER_PER_PIXEL_Y=0.5\nIMAGE_FILL_COLOR_BGR=16777215\nDIGITIZER_WIDTH={TILE}\n"
        f"DIGITIZER_HEIGHT={TILE}\nIMAGE_FORMAT=JPEG\n"
    )
    return path


def dicom(folder):
    (path := folder / "dicom").mkdir()
    scan = photograph(300, 400)
    for level, pixels in enumerate([scan, scan[::2, ::2]]):
        padded = np.pad(pixels, [(0, -side % TILE) for side in pixels.shape[:2]] + [(0, 0)])
        file, measures, shared = Dataset(), Dataset(), Dataset()
        measures.PixelSpacing = [0.0005 * 2**level] * 2
        shared.PixelMeasuresSequence = [measures]
        file.file_meta = FileMetaDataset()
        file.SOPClassUID, file.SeriesInstanceUID = uid.VLWholeSlideMicroscopyImageStorage, "2.25.7"
        file.set_pixel_data(np.stack(tiles_of(padded)), "RGB", 8)
        file.ImageType = ["DERIVED", "PRIMARY", "VOLUME", "RESAMPLED" if level else "NONE"]
        file.TotalPixelMatrixRows, file.TotalPixelMatrixColumns = pixels.shape[:2]
        file.TotalPixelMatrixFocalPlanes, file.DimensionOrganizationType = 1, "TILED_FULL"
        file.SharedFunctionalGroupsSequence = [shared]
        file.save_as(path / f"{level}.dcm", enforce_file_format=True)
    return path
