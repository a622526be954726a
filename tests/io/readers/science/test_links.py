"""Files whose pixels lie in other files."""

import shutil

import h5py
import numpy as np
import pytest
import rasterio
import tifffile

import stpdask
from tests.io.readers.helpers import assert_reads, cut, noise, opened, refusal
from tests.system import one_line

pytestmark = [pytest.mark.usefixtures("as_if_large"), pytest.mark.filterwarnings("ignore:Dataset has no geo")]
PIXELS = noise((12, 20), "uint16")
RAW_DRIVERS = {".img": "ENVI", ".bil": "EHdr", ".sdat": "SAGA"}


def write_part(path, pixels=PIXELS):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["data"] = pixels
    elif path.suffix == ".tif":
        tifffile.imwrite(path, pixels)
    elif path.suffix in RAW_DRIVERS:
        with rasterio.open(path, "w", RAW_DRIVERS[path.suffix], 20, 12, 1, dtype="uint16") as file:
            file.write(pixels, 1)
    else:
        pixels.tofile(path)


def virtual(path, name):
    layout = h5py.VirtualLayout(PIXELS.shape, PIXELS.dtype)
    layout[:] = h5py.VirtualSource(name, "data", PIXELS.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("image", layout)


def external(path, name):
    with h5py.File(path, "w") as file:
        file.create_dataset("image", PIXELS.shape, PIXELS.dtype, external=[(name, 0, h5py.h5f.UNLIMITED)])


def linked(path, name):
    with h5py.File(path, "w") as file:
        file["far"], file["image"] = h5py.ExternalLink(name, "/"), h5py.SoftLink("/far/data")


def vrt(path, name, relative=1):
    link = f'<SourceFilename relativeToVRT="{relative}">{name}</SourceFilename>'
    band = (
        f'subClass="VRTRawRasterBand">{link}'
        if name.endswith("raw")
        else f"><SimpleSource>{link}</SimpleSource>"
    )
    path.write_text(
        '<VRTDataset rasterXSize="20" rasterYSize="12">'
        f'<VRTRasterBand dataType="UInt16" band="1" {band}</VRTRasterBand></VRTDataset>'
    )


def vrt_of_vrt(path, name):
    vrt(path.with_name("inner.vrt"), name, relative=0)
    vrt(path, "inner.vrt")


KINDS = [
    (virtual, "part.h5"),
    (linked, "part.h5"),
    (external, "part.raw"),
    (vrt, "part.raw"),
    (vrt, "part.tif"),
    (vrt, "part.img"),
    (vrt, "esri.bil"),
    (vrt, "saga.sdat"),
    (vrt_of_vrt, "part.tif"),
]


@pytest.fixture
def given(tmp_path, monkeypatch):
    """The place of a source. The working folder has other pixels, under every name that a part may have."""
    for name in ("given", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for _, name in KINDS:
        write_part(tmp_path / "work" / name, ~PIXELS)
    return tmp_path / "given" / "source"


@pytest.mark.parametrize(("write", "name"), KINDS)
def test_a_part_is_found_beside_its_file_and_must_be_whole(given, write, name):
    write_part(part := given.with_name(name))
    write(given, name)
    assert_reads(source := opened(given, refuse_outside_links=True), PIXELS, windows=3)
    assert str(part) in source.locations and "outside" not in str(source.notes)
    cut(part, part.stat().st_size - 7)
    assert name in refusal(given)
    part.unlink()
    assert f"{part} is not there" in refusal(given)


@pytest.mark.parametrize(("write", "name"), KINDS)
@pytest.mark.parametrize("absolute", [False, True])
def test_a_part_outside_is_a_warning_or_refused(given, tmp_path, write, name, absolute):
    write_part(tmp_path / name)
    write(given, str(tmp_path / name) if absolute else f"../{name}")
    assert_reads(source := opened(given), PIXELS, windows=1)
    assert any("outside its own folder" in text and name in text for text in source.cautions)
    assert "which is outside its folder" in refusal(given, refuse_outside_links=True)


def test_the_command_warns_and_its_flag_refuses(given, tmp_path, cli):
    virtual(given, str(tmp_path / "work/part.h5"))
    with pytest.warns(stpdask.StpdaskWarning, match=r"outside its own folder.*part\.h5"):
        stpdask.ingest(given, tmp_path / "a.zarr")
    one_line(cli("ingest", given, tmp_path / "b.zarr", "--refuse-outside-links"), 2, "part.h5")


def test_a_virtual_source_that_shrank_or_lost_its_dataset(given):
    virtual(given, "part.h5")
    write_part(given.with_name("part.h5"), PIXELS[:6])
    assert "smaller than its place" in refusal(given)
    h5py.File(given.with_name("part.h5"), "w").close()
    assert "/data in" in refusal(given)


def test_a_numbered_run_of_sources_with_a_gap(given):
    space = h5py.h5s.create_simple((0, 12, 20), (h5py.h5s.UNLIMITED, 12, 20))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), block=(1, 12, 20))
    mapping = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    mapping.set_virtual(space, b"f%b.h5", b"data", h5py.h5s.create_simple((12, 20)))
    with h5py.File(given, "w") as file:
        h5py.h5d.create(file.id, b"image", h5py.h5t.STD_U16LE, space, mapping)
    for number in range(3):
        write_part(given.with_name(f"f{number}.h5"))
    assert_reads(opened(given), np.stack([PIXELS] * 3), windows=1)
    given.with_name("f1.h5").unlink()
    assert "f1.h5 is not there" in refusal(given)


def test_a_moved_set_keeps_its_absolute_links(given, tmp_path):
    write_part(given.with_name("part.h5"))
    virtual(given, str(given.with_name("part.h5")))
    assert_reads(opened(shutil.move(given.parent, tmp_path / "moved") / "source"), PIXELS, windows=1)


def test_no_link_is_followed_for_the_description(given, tmp_path):
    (tmp_path / "note.txt").write_text("private words")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["text"] = "private words"
        file.attrs["said"] = "private words"
    with h5py.File(given, "w") as file:
        file["image"], file["gain"] = PIXELS, 7
        file["other"] = h5py.ExternalLink(tmp_path / "other.h5", "/")
        for name, count in (("note", 1), ("x", 20)):
            file.create_dataset(name, (count,), "S13", external=[(str(tmp_path / "note.txt"), 0, 260)])
        file["x"].make_scale()
        file["image"].dims[1].attach_scale(file["x"])
    for refuse in (False, True):
        metadata = opened(given, refuse_outside_links=refuse).metadata
        assert metadata.described() == {"small datasets": {"gain": 7}} and not metadata.axes.coordinates


def test_an_ome_set_that_reaches_outside(given, tmp_path):
    files = [given.with_name("a.ome.tif"), tmp_path / "b.ome.tif"]
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(["a.ome.tif", "../b.ome.tif"])
    )
    sides = 'SizeX="20" SizeY="12" SizeZ="2" SizeC="1" SizeT="1" DimensionOrder="XYZCT" Type="uint16"'
    for z, path in enumerate(files):
        xml = f'<OME UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels {sides}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(path, PIXELS + z, description=xml, metadata=None)
    assert "b.ome.tif" in opened(files[0]).cautions[0]
    assert "outside its folder" in refusal(files[0], refuse_outside_links=True)


@pytest.mark.parametrize(("write", "name"), KINDS)
def test_a_link_from_the_working_folder_into_the_sources_own(given, monkeypatch, write, name):
    write_part(given.with_name(name))
    monkeypatch.chdir(given.parent.parent)
    write(given, f"given/{name}")
    source = opened(given, refuse_outside_links=True)
    monkeypatch.chdir("work")  # as on a worker
    assert_reads(source, PIXELS, windows=1)


def test_the_rule_for_links_holds_for_a_mask_and_a_copy(given, tmp_path):
    write_part(tmp_path / "part.tif", PIXELS % 2)
    vrt(given, "../part.tif")
    with pytest.raises(stpdask.InputError, match="outside its folder"):
        stpdask.evaluate(PIXELS, given, refuse_outside_links=True)
    with pytest.raises(stpdask.InputError, match="outside its folder"):
        stpdask.restore(PIXELS, tmp_path / "out.npy", mask=given, refuse_outside_links=True)
    with pytest.warns(stpdask.StpdaskWarning, match="outside its own folder"):
        stpdask.restore(PIXELS, tmp_path / "out.npy", mask=given)


@pytest.mark.parametrize("lengths", [(2, 2), (2, 1), (1, 2)])
def test_frames_from_two_growing_files(given, lengths):
    mappings, endless = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5s.UNLIMITED

    def every(first, stride):
        space = h5py.h5s.create_simple((0, 12, 20), (endless, 12, 20))
        space.select_hyperslab((first, 0, 0), (endless, 1, 1), (stride, 1, 1), (1, 12, 20))
        return space

    for turn, length in enumerate(lengths):
        write_part(given.with_name(f"{turn}.h5"), np.stack([PIXELS] * length))
        mappings.set_virtual(every(turn, 2), b"%d.h5" % turn, b"data", every(0, 1))
    with h5py.File(given, "w", libver="latest") as file:
        h5py.h5d.create(file.id, b"image", h5py.h5t.NATIVE_UINT16, every(0, 1), dcpl=mappings)
    if lengths == (1, 2):
        assert "0.h5 is smaller" in refusal(given)
    else:
        assert_reads(opened(given), np.stack([PIXELS] * sum(lengths)), windows=1)


@pytest.mark.parametrize(
    "extra",
    [
        b"<!-- a -- b -->",
        b"<Description>20 \xb0C</Description>",
        b'<Overview><SourceFilename relativeToVRT="1">gone.ovr</SourceFilename></Overview>',
    ],
)
def test_a_vrt_that_only_gdal_would_take(given, extra):
    write_part(given.with_name("part.tif"))
    vrt(given, "part.tif")
    given.write_bytes(given.read_bytes().replace(b"<SimpleSource>", extra + b"<SimpleSource>"))
    assert_reads(opened(given), PIXELS, windows=1)
