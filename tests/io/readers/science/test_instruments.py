"""Microscopy and medicine: CZI, ND2, LIF, MRC, NIfTI and DICOM, each against its own library."""

import shutil
import struct

import imagecodecs
import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid
from pylibCZIrw import czi

import stpdask
from tests.io.readers.helpers import assert_reads, assert_refused_when_cut, cut, noise, opened, refusal
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")


def steps(source):
    return {axis: pytest.approx(step) for axis, (step, _) in field_of(source.metadata, "spacing").items()}


@pytest.mark.parametrize("compression", [None, "zstd1:"])
def test_czi(tmp_path, compression):
    array = noise((2, 3, 20, 30), "uint16")
    array[0] //= 256
    with czi.create_czi(str(path := tmp_path / "a.czi"), compression_options=compression) as file:
        for channel, depth in np.ndindex(2, 3):
            plane = array[channel, depth].astype("uint16" if channel else "uint8")
            file.write(plane, (-40, 100), {"C": channel + 1, "Z": depth + 4})
        file.write_metadata(channel_names={1: "DAPI", 2: "GFP"}, scale_x=2e-7, scale_y=2e-7, scale_z=1e-6)
    source = opened(path)
    assert_reads(source, array)
    assert (source.layout.axes, steps(source)) == ("CZYX", {"X": 0.2, "Y": 0.2, "Z": 1})
    assert field_of(source.metadata, "origin") == {"X": -8, "Y": 20}
    assert_refused_when_cut(path)


def test_czi_scenes_mosaics_and_colour(tmp_path):
    first, second = noise((20, 60, 3)), noise((10, 15, 3), seed=1)
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        file.write(first[:, :35, ::-1], (0, 0), scene=0)
        file.write(first[:, 25:, ::-1], (25, 0), scene=0)
        file.write(second[..., ::-1], (50, 5), scene=1)
    assert_reads(source := opened(path), first)
    assert (source.layout.axes, source.metadata.colour.model) == ("YXS", "rgb")
    assert "took series 0 of 2" in source.notes[0]
    assert "composed" in source.notes[1]
    assert_reads(opened(path, series=1), second)


def test_the_czi_sample(science_samples):
    source = opened(path := science_samples / "zeiss_tczyx.czi")
    with czi.open_czi(str(path)) as file:
        planes = [file.read(plane=dict(zip("TCZ", index, strict=True))) for index in np.ndindex(3, 2, 5)]
    assert_reads(source, np.reshape(planes, (3, 2, 5, 170, 240)), windows=2)
    assert steps(source) == {"X": 0.09057667, "Y": 0.09057667, "Z": 0.32, "T": 60.075}
    assert source.metadata.bands.names == ("LED555", "LED470")
    assert source.metadata.bands.colours == ("FF7E00", "00FF33")


def test_the_nd2_sample(science_samples, tmp_path):
    source = opened(path := shutil.copyfile(science_samples / "nikon_cluster.nd2", tmp_path / "a.nd2"))
    with nd2.ND2File(path) as file:
        assert_reads(source, file.asarray(), windows=4)
        assert source.layout.axes == "".join(file.sizes)
        assert tuple(field_of(source.metadata, "spacing")[axis][0] for axis in "XYZ") == file.voxel_size()
        assert source.metadata.bands.names == tuple(one.channel.name for one in file.metadata.channels)
    assert_refused_when_cut(path)


def test_the_lif_sample(science_samples):
    with liffile.LifFile(path := science_samples / "leica_wavelengths.lif") as file:
        for image in file.images:
            assert_reads(source := opened(path, variable=image.name), image.asarray(), windows=2)
    assert source.layout.axes == "TCZYX"
    assert steps(source) == {"T": 80.91, "Z": 0.5002027, "Y": 6.603309 / 63, "X": 6.603309 / 63}
    assert source.metadata.axes.coordinates["emission_wavelength"].values().tolist() == list(
        range(550, 600, 5)
    )


def write_lif(path, array, dimensions, channels, attachment="", blocks="B"):
    """liffile has no writer. Dimensions are (number, length, stride); channels (tag, colour, offset)."""
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{8 * array.itemsize}" '
        'Min="0" Max="1" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" BytesInc="{at}" BitInc="0"/>'
        for tag, colour, at in channels
    )
    sides = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{side}" Origin="0" Unit="m" '
        f'Length="{(side - 1) * number * 1e-6}" BytesInc="{stride}" BitInc="0"/>'
        for number, side, stride in dimensions
    )
    images = "".join(
        f'<Element Name="one"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{sides}</Dimensions></ImageDescription>{attachment}</Image></Data>"
        f'<Memory Size="{array.nbytes}" MemoryBlockID="{block}"/></Element>'
        for block in blocks
    )
    text = (
        f'<LMSDataContainerHeader Version="2"><Element Name="all"><Children>{images}</Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 112, 2 * len(text) + 5, 42, len(text)) + text.encode("utf-16-le")
    for number, block in enumerate(blocks):
        head += struct.pack("<IIBQBI", 112, 16, 42, array.nbytes, 42, 1) + block.encode("utf-16-le")
        head += (array + number).tobytes()
    path.write_bytes(head)
    with liffile.LifFile(path) as file:
        return file.images[0].asarray() if file.images[0].shape else None  # its shape tells it of padding


def test_lif_tiles_keep_their_positions_and_twins_are_both_read(tmp_path):
    tiles = "".join(f'<Tile PosX="{0.01 + x * 1e-5}" PosY="0.02"/>' for x in range(3))
    scan, array = f'<Attachment Name="TileScanInfo">{tiles}</Attachment>', noise((3, 4, 10)) // 2
    write_lif(
        path := tmp_path / "a.lif", array, [(1, 10, 1), (2, 4, 10), (10, 3, 40)], [(0, "Red", 0)], scan, "AB"
    )
    assert_reads(opened(path, variable="one (2)"), array + 1)
    with pytest.warns(stpdask.StpdaskWarning) as caught:
        stpdask.reconstruct(stpdask.compress(path, tmp_path / "s"), tmp_path / "a.ome.tif")
    said = " ".join(str(one.message) for one in caught)
    assert "did not read one (2)" in said and "no axis for the positions along M" in said
    planes = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "a.ome.tif"))["OME"]["Image"]["Pixels"][
        "Plane"
    ]
    assert [(one["PositionX"], one["PositionY"]) for one in planes] == [
        (x, 20000) for x in (10000, 10010, 10020)
    ]


def test_lif_channels_colours_and_line_scans(tmp_path):
    path, stack = tmp_path / "a.lif", noise((3, 2, 4, 10), "uint16")
    channels = [(0, "Green", 0), (0, "Red", 80)]
    expected = write_lif(path, stack, [(1, 10, 2), (2, 4, 20), (3, 3, 160)], channels)
    assert_reads(source := opened(path), expected)
    assert (source.layout.axes, source.metadata.bands.colours) == ("ZCYX", ("00FF00", "FF0000"))
    assert steps(source) == {"X": 1, "Y": 2, "Z": 3}
    assert_refused_when_cut(path)
    expected = write_lif(path, stack[0], [(1, 10, 2), (3, 4, 20)], channels)
    assert_reads(source := opened(path), expected)
    assert (source.layout.axes, steps(source)) == ("CYX", {"X": 1, "Y": 3})
    padded = noise((4, 12, 3))
    expected = write_lif(
        path, padded, [(1, 11, 3), (2, 4, 36)], [(3, "Blue", 0), (2, "Green", 1), (1, "Red", 2)]
    )
    np.testing.assert_array_equal(expected, padded[:, :11, ::-1])
    assert_reads(source := opened(path), expected)
    assert source.metadata.colour.model == "rgb"


@pytest.mark.parametrize(
    ("shape", "dtype", "compression"),
    [((5, 20, 30), ">f4", None), ((20, 30), "int8", "bzip2"), ((2, 3, 8, 9), "uint16", "gzip")],
)
def test_mrc(tmp_path, shape, dtype, compression):
    with mrcfile.new(path := tmp_path / "a.mrc", array := noise(shape, dtype), compression) as file:
        file.voxel_size, file.header.origin = (1.5, 2, 3), (10, 0, 0)
        file.set_extended_header(np.arange(10, dtype="i4"))
    assert_reads(source := opened(path), array, windows=3)
    assert source.layout.axes == "TZYX"[-len(shape) :]
    assert (field_of(source.metadata, "spacing")["X"], field_of(source.metadata, "origin")) == (
        (1.5, "angstrom"),
        {"X": 10},
    )
    assert_refused_when_cut(path)


def test_mrc_from_imod_without_the_stamps(tmp_path):
    mrcfile.write(path := tmp_path / "tilts.st", noise((3, 8, 9)).view("int8"))
    data = bytearray(path.read_bytes())
    data[152:160], data[208:216] = b"IMOD\0\0\0\0", bytes(8)
    path.write_bytes(data)
    assert_reads(opened(path), noise((3, 8, 9)))


def test_the_mrc_sample_has_its_axes_in_another_order(science_samples):
    with mrcfile.open(path := science_samples / "cryoem.map") as file:
        assert_reads(source := opened(path), file.data, windows=2)
        assert steps(source) == dict(zip("YZX", file.voxel_size.item(), strict=True))


@pytest.mark.parametrize(
    ("kind", "name", "order"),
    [
        (nibabel.Nifti1Image, "a.nii", ">"),
        (nibabel.Nifti1Image, "a.nii.gz", "<"),
        (nibabel.Nifti2Image, "a.nii.gz", ">"),
        (nibabel.Nifti1Pair, "a.img", "<"),
        (nibabel.Nifti1Pair, "a.img.gz", "<"),
    ],
)
def test_nifti(tmp_path, kind, name, order):
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    image = kind(noise((9, 8, 5, 2), "float64"), affine, kind.header_class(endianness=order))
    image.set_data_dtype("int16")
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(path := tmp_path / name)
    (tmp_path / "a.json").write_text('{"EchoTime": 0.03}')
    source, stored = opened(path), nibabel.load(path, mmap=False).dataobj
    assert_reads(source, stored.get_unscaled().T, windows=3)
    facts = source.metadata
    assert (source.layout.axes, facts.values.scale, facts.values.offset) == (
        "TZYX",
        stored.slope,
        stored.inter,
    )
    assert (field_of(facts, "spacing")["X"], field_of(facts, "spacing")["T"]) == (
        (1.5, "millimeter"),
        (1, "millisecond"),
    )
    np.testing.assert_array_equal(
        [field_of(facts, "affine")[axis] for axis in ("X", "Y", "Z", "origin")], affine[:3].T
    )
    assert (facts.place.crs, facts.described()["sidecar .json"]) == ("RAS", '{"EchoTime": 0.03}')
    if "img" in name:
        assert_reads(opened(tmp_path / name.replace("img", "hdr")), stored.get_unscaled().T, windows=0)
    assert_refused_when_cut(path)


def test_analyze_and_colour_nifti(tmp_path):
    nibabel.AnalyzeImage(array := noise((9, 8, 5), "int16"), np.diag([2, 3, 4, 1])).to_filename(
        tmp_path / "a.img"
    )
    assert_reads(source := opened(tmp_path / "a.hdr"), array.T)
    assert (source.format, steps(source)) == ("Analyze", {"X": 2, "Y": 3, "Z": 4})
    colours = noise((9, 8, 5, 3))
    nibabel.Nifti1Image(colours.view([(c, "u1") for c in "RGB"])[..., 0], None).to_filename(
        tmp_path / "b.nii"
    )
    assert_reads(source := opened(tmp_path / "b.nii"), colours.transpose(2, 1, 0, 3))
    assert (source.layout.axes, source.metadata.colour.model) == ("ZYXS", "rgb")


def test_the_nifti_and_dicom_samples(science_samples):
    path = science_samples / "fmri_4d.nii.gz"
    assert_reads(opened(path), np.asarray(nibabel.load(path).dataobj).T, windows=1)
    source = opened(path := science_samples / "ct_slice.dcm")
    assert_reads(source, pydicom.dcmread(path).pixel_array, windows=1)
    assert (source.metadata.values.offset, source.metadata.values.units) == (-1024, "HU")


def dicom(pixels, colour="MONOCHROME2", **tags):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SeriesInstanceUID, data.Modality = uid.CTImageStorage, "1.2.3", "CT"
    data.set_pixel_data(pixels, colour, 8 * pixels.itemsize)
    data.update(tags)
    return data


def write_slices(folder, array, places, **lists):
    """Coronal slices, under names and instance numbers that are in another order."""
    for index, name in enumerate(np.random.default_rng(0).permutation(len(array))):
        tags = {
            "PixelSpacing": [0.5, 0.25],
            "ImageOrientationPatient": [1, 0, 0, 0, 0, -1],
            "InstanceNumber": name,
        }
        tags |= {
            "ImagePositionPatient": [7, places[index], 9],
            **{key: one[index] for key, one in lists.items()},
        }
        dicom(array[index], **tags).save_as(folder / f"IM{name}", enforce_file_format=True)


def test_a_dicom_series_is_in_slice_order(tmp_path):
    array = noise((6, 20, 30), "int16")
    write_slices(tmp_path, array, range(-4, 8, 2), RescaleSlope=[2] * 6, RescaleIntercept=[-1000] * 6)
    scout = {"PixelSpacing": [0.5, 0.25], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    dicom(array[0], **scout).save_as(tmp_path / "AAA", enforce_file_format=True)
    dicom(array[1, :9], SeriesInstanceUID="1.2.4").save_as(tmp_path / "other.dcm", enforce_file_format=True)
    (tmp_path / "preview.png").write_bytes(imagecodecs.png_encode(noise((5, 5))))
    assert_reads(source := opened(tmp_path), array, windows=3)
    facts = source.metadata
    assert (source.layout.axes, steps(source)) == ("ZYX", {"Y": 0.5, "X": 0.25, "Z": 2})
    assert (facts.values.scale, facts.values.offset, facts.values.units, facts.place.crs) == (
        2,
        -1000,
        "HU",
        "LPS",
    )
    assert field_of(facts, "affine") == {
        "X": (0.25, 0, 0),
        "Y": (0, 0, -0.5),
        "Z": (0, 2, 0),
        "origin": (7, -4, 9),
    }
    assert "took series 0 of 3" in source.notes[0]
    assert_reads(opened(tmp_path, series=2), array[1, :9], windows=0)
    assert_refused_when_cut(tmp_path / "IM3", tmp_path)


def test_dicom_with_repeats_gaps_and_a_scale_for_each_slice(tmp_path):
    array, slopes = noise((6, 8, 9), "uint16"), [1, 2, 3, 4, 5, 6]
    write_slices(tmp_path, array, [0, 1, 3] * 2, RescaleSlope=slopes, TriggerTime=[0] * 3 + [50] * 3)
    assert_reads(source := opened(tmp_path), array.reshape(2, 3, 8, 9), windows=3)
    facts = source.metadata
    assert (source.layout.axes, facts.values.scale, "Z" in field_of(facts, "spacing")) == (
        "TZYX",
        None,
        False,
    )
    assert facts.axes.coordinates["slice_position"].values().tolist() == [0, 1, 3]
    assert [float(band["scale"]) for band in field_of(facts, "geo")["GDAL_METADATA"]] == slopes
    assert any("some may be missing" in note for note in source.notes)


def test_enhanced_dicom(tmp_path):
    def group(**sequences):
        item = pydicom.Dataset()
        for name, tags in sequences.items():
            setattr(item, name, [inner := pydicom.Dataset()])
            inner.update(tags)
        return item

    data = dicom(array := noise((4, 8, 9), "uint16"))
    data.SharedFunctionalGroupsSequence = [
        group(
            PixelMeasuresSequence={"PixelSpacing": [2, 3]},
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
            PixelValueTransformationSequence={"RescaleSlope": 0.5, "RescaleIntercept": 1},
        )
    ]
    data.PerFrameFunctionalGroupsSequence = [
        group(PlanePositionSequence={"ImagePositionPatient": [0, 0, -5 * index]}) for index in range(4)
    ]
    data.save_as(path := tmp_path / "a.dcm", enforce_file_format=True)
    assert_reads(source := opened(path), array)
    assert (steps(source), source.metadata.values.scale) == ({"Y": 2, "X": 3, "Z": 5}, 0.5)
    assert field_of(source.metadata, "affine")["Z"] == (0, 0, -5)


def lossless_jpeg(frame):
    colours = {"colorspace": "RGB", "outcolorspace": "RGB"} if frame.ndim == 3 else {}
    return imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=8 * frame.itemsize, **colours)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, lossless_jpeg),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda frame: imagecodecs.jpeg2k_encode(frame, codecformat="j2k", mct=False)),
        (uid.RLELossless, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
    ],
)
@pytest.mark.parametrize("colour", [False, True])
def test_compressed_dicom(tmp_path, syntax, encode, colour):
    array = noise((3, 20, 30, 3)) if colour else noise((3, 20, 30), "int16")
    data = dicom(array, "RGB" if colour else "MONOCHROME2", FrameTime=40)
    if encode:
        frames = [bytes(encode(frame.view(f"u{frame.itemsize}"))) for frame in array]
        data.PixelData = pydicom.encaps.encapsulate(frames)
    elif syntax.is_compressed:
        data.compress(syntax)
    data.file_meta.TransferSyntaxUID = syntax
    data.save_as(path := tmp_path / "a.dcm", enforce_file_format=True)
    assert_reads(source := opened(path), array, windows=2)
    assert (source.layout.axes[0], steps(source)) == ("T", {"T": 0.04})
    assert_refused_when_cut(path)


def test_dicom_without_a_preamble_or_an_image(tmp_path):
    data = dicom(array := noise((8, 9), "int16"), SpecificCharacterSet="ISO_IR 100")
    del data.file_meta
    data.save_as(path := tmp_path / "old", implicit_vr=True)
    assert_reads(opened(path), array)
    assert "truncated" in refusal(cut(path, -2))
    report = dicom(array, SOPClassUID=uid.RTPlanStorage)
    del report.Rows, report.PixelData
    report.save_as(path, enforce_file_format=True)
    assert "DICOM with no image" in refusal(path)


def test_slices_that_each_have_their_own_series(tmp_path):
    write_slices(
        tmp_path, array := noise((3, 8, 9), "int16"), range(3), SeriesInstanceUID=["1.1", "1.2", "1.3"]
    )
    assert_reads(opened(tmp_path), array, windows=0)


def test_nd2_positions_and_colour(science_samples, monkeypatch):
    """nd2 has no writer, so it is shown the sample with times as positions, and three samples a pixel."""
    from nd2._readers import ModernReader

    stated, changes = ModernReader.attributes, {"widthPx": 25, "componentCount": 3, "channelCount": 1}
    monkeypatch.setattr(ModernReader, "attributes", lambda reader: stated(reader)._replace(**changes))
    monkeypatch.setitem(nd2.AXIS._MAP, "TimeLoop", "P")
    expected = nd2.imread(path := science_samples / "nikon_cluster.nd2")[..., ::-1]
    assert_reads(source := opened(path), expected, windows=2)
    assert (source.layout.axes, source.metadata.colour.model) == ("PZYXS", "rgb")
    assert_reads(opened(path, series=2), expected[2], windows=2)


@pytest.mark.parametrize(("unit", "millimetres"), [("meter", 1000), ("mm", 1), ("micron", 0.001)])
def test_a_nifti_is_placed_in_millimetres_whatever_its_unit(tmp_path, unit, millimetres):
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(noise((9, 8, 5), "int16"), affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "a.nii")
    found = field_of(opened(tmp_path / "a.nii").metadata, "affine")
    np.testing.assert_allclose(
        [found[axis] for axis in ("X", "Y", "Z", "origin")], millimetres * affine[:3].T
    )
