"""How a TIFF's samples are laid out."""

import struct

import numpy as np
import pytest
import tifffile

from stpdask import InputError, RunError
from stpdask.base.raster import Window
from stpdask.io.readers.tiff import segments, strips
from tests.io.readers.helpers import assert_reads, cut, noise, opened, pixels, refusal, smooth
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")

LAYOUTS = [{}, {"rowsperstrip": 7}, {"tile": (16, 32)}]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bild [1] é.TIF"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("byteorder", "<>")
def test_layouts(path, layout, compression, planar, byteorder):
    data = noise((2, 3, 45, 70) if planar else (2, 45, 70, 3), "uint16")
    options = {"planarconfig": "separate" if planar else "contig", "byteorder": byteorder, **layout}
    tifffile.imwrite(path, data, photometric="rgb", compression=compression, metadata=None, **options)
    source = opened(path)
    assert (source.layout.axes, source.metadata.colour.model) == ("ISYX" if planar else "IYXS", "rgb")
    assert "--axes" in source.notes[0]
    assert_reads(source, data)


@pytest.mark.parametrize(
    "dtype", ["bool", "int8", "int32", "uint64", "float16", "float64", "complex64", "complex128"]
)
@pytest.mark.parametrize("layout", LAYOUTS[::2])
def test_sample_types(path, dtype, layout):
    data = noise((37, 53), dtype)
    tifffile.imwrite(path, data, photometric="minisblack", bigtiff=True, byteorder=">", **layout)
    assert_reads(opened(path), data)


@pytest.mark.parametrize(
    "compression", ["lzw", "packbits", "zstd", "lzma", "png", "jpeg2000", "jpegxl", "lerc", "webp"]
)
def test_compressions(path, compression):
    data = smooth(45, 70)
    tifffile.imwrite(path, data, compression=compression, tile=(32, 32))
    assert_reads(opened(path), tifffile.imread(path), windows=4)
    assert np.abs(pixels(opened(path)).astype(int) - data).mean() < 3


@pytest.mark.parametrize("bits", [2, 4, 12])
def test_packed_samples_keep_their_values(path, bits):
    data = noise((21, 33), "uint16" if bits > 8 else "uint8", 2**bits - 1)
    tifffile.imwrite(path, data, bitspersample=bits, rowsperstrip=4)
    assert opened(path).metadata.values.bits == bits
    assert_reads(opened(path), data)


def test_tiles_with_depth(path):
    data = noise((20, 40, 50))
    tifffile.imwrite(path, data, tile=(16, 16, 32), compression="zlib", metadata=None)
    assert opened(path).chunks == (16, 32, 16)
    assert_reads(opened(path), data)


@pytest.mark.parametrize("nodata", [None, 7])
def test_tiles_never_written_hold_nodata(path, nodata):
    tile = noise((16, 16))
    tags = [(42113, "s", 0, str(nodata))] if nodata else []
    tiles = iter([tile, None, None, tile])
    tifffile.imwrite(path, tiles, shape=(32, 32), dtype="uint8", tile=(16, 16), extratags=tags)
    empty = np.full((16, 16), nodata or 0, "uint8")
    assert_reads(opened(path), np.block([[tile, empty], [empty, tile]]))


def test_a_whole_tile_is_not_copied(path):
    tifffile.imwrite(path, noise((64, 64, 3)), tile=(32, 32), compression="zstd")
    owner = opened(path).read(Window(slice(32, 64), slice(0, 32), slice(0, 3)))
    assert owner.flags.c_contiguous
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, bytes | bytearray)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"compression": "lzw"}),
        ("uint16", {"compression": "lzw", "predictor": True, "byteorder": ">"}),
        ("float32", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
        ("uint8", {"compression": "packbits"}),
        ("int16", {"compression": "zstd"}),
        ("uint8", {"compression": "lzma"}),
        ("bool", {"compression": "lzw"}),
        ("uint16", {"bitspersample": 12}),
    ],
)
@pytest.mark.parametrize("rows", [300, 130])
def test_large_strips_stream(path, monkeypatch, dtype, options, rows):
    monkeypatch.setattr(segments, "LARGE_STRIP", 1000)
    monkeypatch.setattr(strips, "_BLOCK", 4096)
    data = noise((300, 211), dtype, 100)
    data[100:170] = 1
    tifffile.imwrite(path, data, rowsperstrip=rows, photometric="minisblack", **options)
    source = opened(path)
    assert (source.chunks, source.stream) == ((rows, 211, 1), (1, 211, 1))
    assert_reads(source, data, windows=4)
    bands = [
        source.read(Window(slice(row, row + 20), slice(0, 211), slice(0, 1))) for row in range(0, 300, 20)
    ]
    np.testing.assert_array_equal(np.concatenate(bands)[..., 0], data)


@pytest.mark.parametrize("options", [{"truncate": True}, {}, {"compression": "zlib"}])
def test_imagej_hyperstack(path, options):
    data = noise((2, 4, 3, 20, 30), "uint16")
    facts = {"axes": "TZCYX", "unit": "um", "spacing": 2.5, "finterval": 0.1}
    tifffile.imwrite(path, data, imagej=True, resolution=(4, 2), metadata=facts, **options)
    source = opened(path)
    assert (source.layout.axes, source.notes) == ("TZCYX", ())
    micrometers = {axis: (step, "micrometer") for axis, step in {"X": 0.25, "Y": 0.5, "Z": 2.5}.items()}
    assert field_of(source.metadata, "spacing") == {**micrometers, "T": (0.1, "second")}
    assert_reads(source, data)


def test_ome_levels_and_series(path):
    data = noise((2, 64, 96), "uint16")
    facts = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Channel": {"Name": ["a", "é"]}}
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(data, subifds=1, tile=(32, 32), metadata=facts)
        tiff.write(data[:, ::2, ::2], subfiletype=1, tile=(32, 32))
        tiff.write(data[0, :9], metadata={"Name": "label"})
    source = opened(path)
    assert (source.layout.axes, source.metadata.bands.names) == ("CYX", ("a", "é"))
    assert "--series" in source.notes[0] and "label" in source.notes[0] and "--level" in source.notes[1]
    assert_reads(source, data)
    assert_reads(opened(path, level=1), data[:, ::2, ::2])
    assert field_of(opened(path, level=1).metadata, "spacing")["X"] == (1.0, "micrometer")
    assert_reads(opened(path, series=1), data[0, :9])
    assert len({opened(path, **s).fingerprint() for s in ({}, {"level": 1}, {"series": 1})}) == 3
    assert "level` can be 0 to 1" in refusal(path, level=2)
    assert "series` can be 0 to 1" in refusal(path, series=2)


def test_ome_in_several_files(tmp_path):
    data = noise((3, 20, 30))
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    for z, plane in enumerate(data):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{z}"><Image ID="Image:0">'
            '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="30" SizeY="20" '
            f'SizeZ="3" SizeC="1" SizeT="1"><Channel ID="Channel:0" SamplesPerPixel="1"/>'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", plane, description=xml, metadata=None)
    source = opened(tmp_path / "z1.ome.tif")
    assert_reads(source, data)
    assert_reads(opened(tmp_path), data)
    before = source.fingerprint()
    with (tmp_path / "z2.ome.tif").open("ab") as file:
        file.write(b"\0")
    assert source.fingerprint() != before
    (tmp_path / "z2.ome.tif").unlink()
    assert "lacks 1 of the 3 planes" in refusal(tmp_path / "z0.ome.tif")


def test_frames_written_one_call_at_a_time_are_a_stack(path):
    data = noise((5, 20, 30))
    for frame in data:
        tifffile.imwrite(path, frame, append=True)
    assert_reads(opened(path), data)
    assert_reads(opened(path, series=3), data[3])


def test_one_odd_page_in_a_long_stack_is_not_misread(path):
    data = noise((12, 20, 30), "uint16")
    with tifffile.TiffWriter(path) as tiff:
        for index, frame in enumerate(data):
            tiff.write(frame.view("int16") if index == 4 else frame, metadata=None)
    assert "--series" in opened(path).notes[0]
    assert_reads(opened(path), np.delete(data, 4, axis=0))


@pytest.mark.parametrize(
    "shape", [(20, 30, 1), (1, 20, 30), (1, 30), (30, 1), (2, 1, 5, 20, 30), (20, 30, 7)]
)
def test_an_array_keeps_the_shape_it_was_saved_with(path, shape):
    tifffile.imwrite(path, noise(shape), compression="zlib")
    assert_reads(opened(path), noise(shape))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib"},
        {"tile": (16, 16)},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"metadata": None},
        {"truncate": True},
        {"bigtiff": True, "compression": "lzw"},
    ],
)
def test_a_cut_file_is_refused_when_opened(path, options, caplog):
    data = noise((6, 40, 50))
    tifffile.imwrite(path, data, **options)
    whole = path.read_bytes()
    for size in [3, 8, 100, *range(300, len(whole) - 40, 397)]:
        path.write_bytes(whole[:size])
        assert path.name in refusal(path), size
    assert not caplog.records


def test_a_damaged_tile_names_the_file(path):
    tifffile.imwrite(path, noise((64, 64)), tile=(32, 32), compression="zlib")
    source = opened(path)
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    with pytest.raises(InputError, match=r"TIF: cannot be read"):
        pixels(source)
    cut(path, 2000)
    with pytest.raises(InputError, match="TIF is truncated"):
        pixels(source)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"compression": "jpeg"}, {"tile": (16, 16)}]
)
@pytest.mark.parametrize("side", [3_000_000, 2**32 - 1])
def test_an_absurd_header_is_refused(path, options, side):
    tifffile.imwrite(path, noise((32, 32)), metadata=None, **options)
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        for code in {256, 257, 278} & set(tiff.pages[0].tags.keys()):
            struct.pack_into("<HII", data, tiff.pages[0].tags[code].offset + 2, 4, 1, side)
    path.write_bytes(data)
    assert f"{side} x {side}" in refusal(path)


@pytest.mark.parametrize("pages", [1, 150])
def test_pages_that_link_in_a_loop_are_refused(path, pages):
    tifffile.imwrite(path, noise((pages, 5, 5)), metadata=None, photometric="minisblack")
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        struct.pack_into("<I", data, tiff.pages.next_page_offset, tiff.pages[0].offset)
    path.write_bytes(data)
    assert path.name in refusal(path)


def test_a_hyperstack_with_too_few_pages_is_refused(path):
    description = "ImageJ=1.53\nimages=6\nslices=6\n"
    tifffile.imwrite(path, noise((5, 9, 9)), description=description, metadata=None, compression="zlib")
    assert "promises 6" in refusal(path)


def test_a_file_that_vanishes_fails_the_run_and_is_not_called_bad_input(path):
    tifffile.imwrite(path, noise((64, 64)), tile=(32, 32), compression="zlib")
    source = opened(path)
    path.unlink()
    with pytest.raises(RunError, match="TIF: cannot be read"):
        pixels(source)


def test_big_endian_integers_of_24_bits(path):
    triples = noise((20, 30, 3))
    tifffile.imwrite(path, triples.reshape(20, 90), byteorder=">", compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(30)
        tiff.pages[0].tags["BitsPerSample"].overwrite(24)
    assert_reads(opened(path), triples @ np.array([1 << 16, 1 << 8, 1], "uint32"))


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("compressions", [(None, "zlib"), ("lzw", None)])
def test_pages_that_alternate_in_compression_are_one_stack(path, metadata, compressions):
    data = noise((5, 20, 30))
    with tifffile.TiffWriter(path) as file:
        for index, page in enumerate(data):
            file.write(page, compression=compressions[index % 2], metadata=metadata)
    assert_reads(opened(path), data)


@pytest.mark.parametrize("batches", [(2, 2, 1), (1, 3, 1), (2, 2)])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"metadata": None}])
def test_series_all_joins_batches(tmp_path, batches, options):
    frames = noise((sum(batches), 20, 30), "uint16")
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for batch in np.split(frames, np.cumsum(batches)[:-1]):
            file.write(batch, photometric="minisblack", **options)
    assert_reads(opened(path, series="all"), frames)
    tifffile.imwrite(path, frames[0, :9], append=True, **options)
    assert "needs pages that are alike" in refusal(path, series="all")


def test_joined_batches_keep_their_axes(tmp_path):
    frames = noise((5, 2, 20, 30), "uint16")
    for batch in (frames[:2], frames[2:]):
        tifffile.imwrite(tmp_path / "a.tif", batch, append=True, metadata={"axes": "TZYX"})
    assert_reads(source := opened(tmp_path / "a.tif", series="all"), frames)
    assert source.layout.axes == "TZYX"


@pytest.mark.parametrize(
    ("tag", "said"), [((274, "H", 1, 3), "orientation"), ((42113, "s", 0, "9"), "nodata")]
)
def test_series_of_another_meaning_are_not_stacked(tmp_path, tag, said):
    frames = noise((2, 20, 30), "uint16")
    for tags in ([(42113, "s", 0, "5")], [tag]):
        tifffile.imwrite(path := tmp_path / "a.tif", frames, append=True, extratags=tags)
    assert f"differ in their {said}" in refusal(path, series="all")
    assert opened(path).layout.shape == frames.shape and opened(path).cautions
