"""Places, channels and calibration in OME, ImageJ and the makers' own dialects."""

import json
import struct

import imagecodecs
import ngff_zarr
import numpy as np
import openslide
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image, PngImagePlugin

import stpdask
from tests.io.readers.helpers import assert_reads, noise, opened, pixels, refusal
from tests.io.writers.models import KnownModel
from tests.meaning import field_of

OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'
PIXELS = 'DimensionOrder="XYZCT" Type="uint16" SizeX="12" SizeY="10"'


def ome_zarr(path, version):
    image = ngff_zarr.to_ngff_image(
        noise((2, 80, 96), "u2"),
        "cyx",
        scale={"c": 1, "y": 0.5, "x": 0.25},
        translation={"c": 0, "y": -30, "x": 70},
        axes_units={"y": "micrometer", "x": "micrometer"},
    )
    ngff_zarr.to_ngff_zarr(path, ngff_zarr.to_multiscales(image, scale_factors=[]), version=version)
    return path


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_a_translation_follows_a_view(tmp_path, carry, version):
    source = ome_zarr(tmp_path / "a.ome.zarr", version)
    assert opened(source).layout.axes == "CYX"
    (image,) = ngff_zarr.from_ngff_zarr(
        carry(source, "b.ome.zarr", region="8:,20:", downsample=2), validate=True
    ).images
    assert (image.scale["y"], image.scale["x"], image.axes_units["x"]) == (1, 0.5, "micrometer")
    assert (image.translation["y"], image.translation["x"]) == (-30 + 8.5 * 0.5, 70 + 20.5 * 0.25)


def test_colours_windows_and_place_cross_between_the_ome_formats(tmp_path, carry, small_tiles):
    group = zarr.open_group(source := ome_zarr(tmp_path / "a.ome.zarr", "0.4"), use_consolidated=False)
    window = {"start": 100, "end": 900, "min": 0, "max": 4095}
    channels = [
        {"label": "DAPI", "color": "0000FF", "window": window},
        {"label": "RFP", "color": "FF8000", "window": window},
    ]
    group.attrs["omero"] = {"channels": channels}
    (source / ".zmetadata").unlink(missing_ok=True)
    with tifffile.TiffFile(middle := carry(source, "b.ome.tif")) as file:
        stated = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [one["Color"] for one in stated["Channel"]] == [0xFFFF, 0xFF8000FF - 2**32]
    assert (stated["Plane"][1]["PositionX"], stated["Plane"][1]["PositionY"]) == (70, -30)
    assert field_of(opened(middle, level=1).metadata, "origin") == {"Y": -29.75, "X": 70.125}
    (kept,) = zarr.open_group(carry(middle, "c.ome.zarr", slices=1)).attrs["ome"]["omero"]["channels"]
    assert channels[1].items() <= kept.items()


def test_the_zeros_of_a_level_are_data(tmp_path):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    group.create_array("0", data=noise((4, 5)), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    group.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    assert opened(tmp_path).metadata.holes.nodata is opened(tmp_path / "0").metadata.holes.nodata is None


def test_labels_are_named_and_can_be_picked(tmp_path):
    ome_zarr(tmp_path / "a.zarr", "0.5")
    zarr.open_group(tmp_path / "a.zarr/labels", mode="w").attrs["ome"] = {"labels": ["cells"]}
    ome_zarr(tmp_path / "a.zarr/labels/cells", "0.5")
    root = json.loads((tmp_path / "a.zarr/zarr.json").read_text())
    (tmp_path / "a.zarr/zarr.json").write_text(json.dumps(root | {"consolidated_metadata": None}))
    assert "labels/cells" in opened(tmp_path / "a.zarr").notes[-1]
    assert (
        opened(tmp_path / "a.zarr", variable="cells").fingerprint()
        != opened(tmp_path / "a.zarr").fingerprint()
    )


def test_frames_of_colour_keep_their_tags_in_ome_zarr(write, carry):
    data = noise((2, 20, 30, 4))
    middle = write(KnownModel(data, "TYXS", colour="rgb", alpha="straight", icc=b"profile"), "a.ome.zarr")
    with tifffile.TiffFile(carry(middle, "b.tif")) as file:
        page = file.pages.first
        assert (page.photometric, page.extrasamples, page.iccprofile) == (2, (2,), b"profile")
        np.testing.assert_array_equal(np.moveaxis(file.asarray(), 1, 3), data)
    assert opened(carry(middle, "c.tif", slices=1)).metadata.colour.model == "gray"


def test_an_ome_tiff_keeps_units_colours_stage_and_xml(tmp_path, carry):
    stated = {"PhysicalSizeX": 2, "PhysicalSizeXUnit": "dm", "PhysicalSizeY": 3, "PhysicalSizeYUnit": "ft"}
    stated |= {
        "Channel": {"Color": 0x00FF00FF},
        "Plane": {"PositionX": 4, "PositionXUnit": "m"},
        "Description": "A note",
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((10, 12)), metadata=stated)
    metadata = opened(tmp_path / "a.ome.tif").metadata
    assert field_of(metadata, "spacing") == {
        "X": (2, "decimeter"),
        "Y": (3, "foot"),
    } and metadata.bands.colours == ("00FF00",)
    assert field_of(metadata, "origin") == pytest.approx({"X": 40})
    assert 'PhysicalSizeYUnit="ft"' in tifffile.tiffcomment(carry(tmp_path / "a.ome.tif", "b.ome.tif"))
    store = stpdask.compress(tmp_path / "a.ome.tif", tmp_path / "a.stp.zarr")
    stpdask.reconstruct(store, tmp_path / "c.zarr")
    assert opened(tmp_path / "c.zarr").metadata.described()["OME-XML"] == tifffile.tiffcomment(
        tmp_path / "a.ome.tif"
    )


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_imagej_calibration_labels_and_tables(tmp_path, carry):
    ramp = np.arange(256, dtype="u1")
    stated = {"axes": "ZCYX", "cf": 0, "c0": -100.0, "c1": 0.5, "vunit": "HU", "Labels": ["bone", "fat"] * 3}
    stated |= {
        "LUTs": [np.outer([1, 0, 1], ramp).astype("u1"), np.outer([0, 1, 0], ramp).astype("u1")],
        "Ranges": (1.0, 2.0, 3.0, 4.0),
    }
    tifffile.imwrite(
        source := tmp_path / "a.tif", data := noise((3, 2, 10, 12), "u2"), imagej=True, metadata=stated
    )
    metadata = opened(source).metadata
    assert (metadata.bands.colours, metadata.bands.windows[1]) == (("FF00FF", "00FF00"), (3, 4, 0, 65535))
    out = xr.load_dataset(carry(carry(source, "b.tif"), "c.nc")).image
    np.testing.assert_array_equal(out.sel(c="fat"), data[:, 1] / 2 - 100)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.scales, file.offsets, file.units, out.units) == ((0.5,), (-100,), ("HU",), "HU")


def test_any_file_of_an_ome_set_opens_all_of_it(tmp_path):
    data = noise((2, 3, 10, 12), "u2")
    planes = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="3">'
        f'<UUID FileName="{c}.ome.tif">urn:{c}</UUID></TiffData>'
        for c in (0, 1)
    )
    channels = '<Channel ID="Channel:0" Name="a"/><Channel ID="Channel:1" Name="b"/>'
    image = f'<Image><Pixels {PIXELS} SizeZ="3" SizeC="2" SizeT="1">{channels}{planes}</Pixels></Image>'
    (tmp_path / "s.companion.ome").write_text(OME.format("urn:9", image))
    for c in (0, 1):
        pointer = OME.format(f"urn:{c}", '<BinaryOnly MetadataFile="s.companion.ome" UUID="urn:9"/>')
        tifffile.imwrite(
            tmp_path / f"{c}.ome.tif", data[c], photometric="minisblack", metadata=None, description=pointer
        )
    for name in ("1.ome.tif", "s.companion.ome"):
        assert_reads(source := opened(tmp_path / name), data, windows=3)
        assert source.metadata.bands.names == ("a", "b")
    (tmp_path / "0.ome.tif").unlink()
    assert "0.ome.tif" in refusal(tmp_path / "1.ome.tif")
    (tmp_path / "s.companion.ome").unlink()
    assert "read alone" in opened(tmp_path / "1.ome.tif").notes[0]


def micro_manager(path, data, descriptions):
    """With the header, summary and index that tifffile looks for."""
    summary = json.dumps(
        {"MicroManagerVersion": "2.0", "Positions": 2, "Frames": 2, "Slices": 1, "Channels": 1}
    ).encode()
    with tifffile.TiffWriter(path) as file:
        file.filehandle.write(bytes(32) + summary + bytes(len(summary) % 2))
        for index, plane in enumerate(data.reshape(-1, 10, 12)):
            words = [(271, "s", 0, text) for text in descriptions[1:] * (not index)]
            tags = [(51123, "s", 0, '{"Camera": "Demo"}'), *words]
            size = {"resolution": (20000, 20000), "resolutionunit": "centimeter"}
            file.write(
                plane, description=None if index else descriptions[0], metadata=None, extratags=tags, **size
            )
    with tifffile.TiffFile(path) as file:
        index = [struct.pack("<5I", 0, 0, n % 2, n // 2, page.offset) for n, page in enumerate(file.pages)]
    whole = bytearray(path.read_bytes().replace(struct.pack("<2H", 271, 2), struct.pack("<2H", 270, 2), 1))
    whole[8:40] = struct.pack("<8I", 54773648, len(whole), 483765892, 0, 99384722, 0, 2355492, len(summary))
    path.write_bytes(whole + struct.pack("<2I", 3453623, len(index)) + b"".join(index))
    return path


@pytest.mark.parametrize("order", [1, -1])
def test_micro_manager_is_read_by_its_ome_xml(tmp_path, order):
    data, sizes = noise((2, 2, 10, 12), "u2"), 'PhysicalSizeX="0.5" PhysicalSizeY="0.5" TimeIncrement="3"'
    images = "".join(
        f'<Image ID="Image:{p}" Name="Pos{p}"><Pixels {PIXELS} {sizes} SizeZ="1" SizeC="1" SizeT="2">'
        f'<Channel ID="Channel:{p}" Name="Cy5"/><TiffData IFD="{2 * p}" PlaneCount="2"/></Pixels></Image>'
        for p in (0, 1)
    )
    texts = [OME.format("urn:1", images), "ImageJ=1.53\nimages=4\nframes=2\nunit=um\n"][::order]
    source = opened(micro_manager(tmp_path / "a_MMStack.ome.tif", data, texts), series=1)
    assert_reads(source, data[1], windows=2)
    assert field_of(source.metadata, "spacing") == {
        "T": (3, "second"),
        "Y": (0.5, "micrometer"),
        "X": (0.5, "micrometer"),
    }
    assert source.metadata.bands.names == ("Cy5",)
    alone = micro_manager(tmp_path / "b.tif", data, ["ImageJ=1.53\nimages=4\nunit=um\n"])
    assert field_of(opened(alone).metadata, "spacing")["X"] == (0.5, "micrometer")


def test_aperio_ycbcr_is_read_as_openslide_reads_it(tmp_path):
    tile = imagecodecs.jpeg2k_encode(noise((64, 64, 3)) // 3 + 85, codecformat="j2k", mct=False)
    words = "Aperio Image Library v12\r\n128x64 (64x64) J2K/YUV16 Q=70|MPP = 0,4990"
    layout = {"shape": (64, 128, 3), "dtype": "u1", "tile": (64, 64), "photometric": "rgb"}
    tifffile.imwrite(
        tmp_path / "a.svs", iter([tile] * 2), compression=33003, metadata=None, description=words, **layout
    )
    with openslide.OpenSlide(tmp_path / "a.svs") as slide:
        expected = np.asarray(slide.read_region((0, 0), 0, (128, 64)))[..., :3].astype(int)
    np.testing.assert_allclose(pixels(source := opened(tmp_path / "a.svs")), expected, atol=1)
    assert field_of(source.metadata, "spacing")["X"] == (0.499, "micrometer")


def test_qptiff_biomarkers_name_the_channels(tmp_path):
    root = "PerkinElmer-QPI-ImageDescription"
    with tifffile.TiffWriter(tmp_path / "a.qptiff") as file:
        for dye, marker in (("DAPI", ""), ("Opal 520", "CD8")):
            xml = f"<Name>{dye}</Name><Biomarker>{marker}</Biomarker><Color>0,255,16</Color>"
            words = f'<?xml version="1.0" encoding="utf-16"?><{root}>{xml}</{root}>'
            file.write(noise((10, 12)), description=words, software="PerkinElmer-QPI", metadata=None)
    metadata = opened(tmp_path / "a.qptiff").metadata
    assert (metadata.bands.names, metadata.bands.colours[1]) == (("DAPI", "CD8"), "00FF10")


@pytest.mark.parametrize(
    ("code", "words", "size"),
    [
        (34682, "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n", (2.5e-9, "meter")),
        (34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 2.5 nm\r\n", (2.5, "nanometer")),
        (50431, "\0\0PixelSizeX=2.5e-9\nPixelSizeY=2.5e-9\n", (2.5e-9, "meter")),
    ],
)
def test_an_electron_microscope_gives_its_own_pixel_size(tmp_path, code, words, size):
    tag = (code, "B", len(words), words.encode())
    tifffile.imwrite(tmp_path / "a.tif", noise((10, 12)), resolution=(96, 96), metadata=None, extratags=[tag])
    assert field_of(opened(tmp_path / "a.tif").metadata, "spacing") == {"Y": size, "X": size}


def test_png_gamma_and_text_are_kept_or_named(tmp_path, carry):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100000).to_bytes(4))
    chunks.add_text("Author", "Zoë", zip=True)
    Image.fromarray(noise((10, 12))).save(tmp_path / "a.png", pnginfo=chunks)
    assert Image.open(carry(tmp_path / "a.png", "b.png")).info == {"gamma": 1.0, "Author": "Zoë"}
    store = stpdask.decompose(tmp_path / "a.png", block=2, rank=1)
    assert "gamma" in stpdask.reconstruct(store, tmp_path / "c.jpg").notes[0]


def test_exif_tags_are_kept_in_the_description(tmp_path):
    tags = Image.Exif()
    tags.update({272: "A camera", 274: 6})
    Image.fromarray(noise((10, 12))).save(tmp_path / "a.jpg", exif=tags)
    assert opened(tmp_path / "a.jpg").metadata.described() == {"EXIF tags": {"Model": "A camera"}}
