import json
import sys
import warnings
from functools import partial

import numpy as np
import openslide
import pydicom
import pytest
import tifffile

import stpdask
from stpdask.base.raster import Window
from tests.io.readers.helpers import opened, pixels
from tests.io.readers.slides import vendors

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than its source")
AS_TIFF = [vendors.aperio, vendors.hamamatsu]
THROUGH_OPENSLIDE = [
    vendors.leica,
    partial(vendors.leica, regions=[(256, 128), (768, 512)]),
    vendors.philips,
    vendors.ventana,
    vendors.trestle,
    vendors.mirax,
    vendors.dicom,
    partial(vendors.aperio, skip=(3,)),
]


def scanned_area(path, level=0):
    """OpenSlide's own picture as RGBA, and its properties."""
    with openslide.OpenSlide(path / "0.dcm" if path.is_dir() else path) as slide:
        facts, factor = dict(slide.properties), slide.level_downsamples[level]
        whole = {"x": 0, "y": 0, "width": slide.dimensions[0], "height": slide.dimensions[1]}
        x, y, *size = (int(facts.get(f"openslide.bounds-{key}", value)) for key, value in whole.items())
        return np.asarray(slide.read_region((x, y), level, [round(side / factor) for side in size])), facts


def hidden(source):
    mask = source.mask(Window.whole(source.layout.tensor_shape))
    return np.zeros(source.layout.shape[:2], bool) if mask is None else mask[..., 0]


@pytest.mark.parametrize("write", AS_TIFF + THROUGH_OPENSLIDE)
def test_a_slide_is_the_picture_that_openslide_gives(write, tmp_path):
    expected, facts = scanned_area(path := write(tmp_path))
    source, scanned = opened(path), expected[..., 3] > 0
    assert source.format.endswith("slide") == (write not in AS_TIFF)
    np.testing.assert_array_equal(hidden(source), ~scanned)
    np.testing.assert_array_equal(pixels(source)[scanned], expected[scanned][:, :3])
    place = source.metadata.place
    assert 1 / place.pixels_per("micrometer")[0] == pytest.approx(float(facts["openslide.mpp-x"]))
    assert (place.objective_power or 0) == float(facts.get("openslide.objective-power", 0))
    assert not source.cautions


@pytest.mark.parametrize("write", [vendors.aperio, vendors.leica, vendors.philips, vendors.dicom])
def test_a_level(write, tmp_path):
    path = write(tmp_path)
    base, level = opened(path), opened(path, level=1)
    np.testing.assert_array_equal(pixels(level), scanned_area(path, 1)[0][..., :3])
    factor, (size, _, first) = base.layout.shape[0] / level.layout.shape[0], base.metadata.place.steps["X"]
    assert (first or 0) == size * int(scanned_area(path)[1].get("openslide.bounds-x", 0))
    expected = (size * factor, "micrometer", (first or 0) + size * (factor - 1) / 2)
    assert level.metadata.place.steps["X"] == pytest.approx(expected)


@pytest.mark.parametrize("write", THROUGH_OPENSLIDE)
def test_without_the_extra_a_slide_is_refused_by_name(write, tmp_path, monkeypatch):
    path = write(tmp_path)
    monkeypatch.setitem(sys.modules, "openslide", None)
    with pytest.raises(
        stpdask.InputError, match=r"the \w+ slide .* needs openslide.*pip install '.\[slides\]'"
    ):
        stpdask.read(path)


@pytest.mark.parametrize(
    "write", [vendors.aperio, vendors.leica, vendors.philips, vendors.mirax, vendors.dicom]
)
@pytest.mark.parametrize("compression", ["deflate", "jpeg"])
def test_a_store_stands_for_its_slide_and_openslide_reads_the_output(write, compression, tmp_path):
    path = write(tmp_path)
    result = stpdask.compress(path, tmp_path / "s", lossless=True)
    assert stpdask.verify(result, source=path).ok
    stpdask.reconstruct(result, out := tmp_path / "out.tif", pyramid=True, compression=compression)
    (expected, facts), (found, ours) = scanned_area(path), scanned_area(out)
    assert float(ours["openslide.mpp-x"]) == pytest.approx(float(facts["openslide.mpp-x"]))
    on_glass = np.where(expected[..., 3:] > 0, expected[..., :3], 255).astype(int)
    assert np.abs(found[..., :3] - on_glass).mean() <= (3 if compression == "jpeg" else 0)
    for level in range(int(ours["openslide.level-count"])):
        assert scanned_area(out, level)[0][..., :3].mean() == pytest.approx(on_glass.mean(), abs=2)


def test_the_objective_and_the_profile_reach_the_outputs(tmp_path):
    result = stpdask.compress(vendors.aperio(tmp_path, skip=(3,)), tmp_path / "s", psnr=35)
    stpdask.reconstruct(result, tmp_path / "a.ome.tif")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert file.pages.first.iccprofile[128:] == vendors.profile()[128:]  # the header has a date
        assert (
            tifffile.xml2dict(file.ome_metadata)["OME"]["Instrument"]["Objective"]["NominalMagnification"]
            == 40
        )
    for name in ("a.tif", "a.nc", "a.zarr", "a.ome.zarr"):
        with warnings.catch_warnings(action="ignore", category=stpdask.StpdaskWarning):  # of the mask
            stpdask.reconstruct(result, tmp_path / name, downsample=2)
        metadata = stpdask.read(tmp_path / name).metadata
        assert (metadata["objective_power"], metadata["spacing"]["X"]) == (40, (0.5, "micrometer"))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_unscanned_parts_are_holes_at_each_level_of_an_output(name, tmp_path):
    result = stpdask.compress(path := vendors.philips(tmp_path), tmp_path / "s", psnr=35)
    stpdask.reconstruct(result, tmp_path / name, pyramid=True)
    for level in (0, 1):
        expected = hidden(opened(path))[:: level + 1, :: level + 1]
        np.testing.assert_array_equal(hidden(opened(tmp_path / name, level=level)), expected)


def test_a_jpeg_has_the_pixel_size_of_a_slide(tmp_path):
    stpdask.reconstruct(stpdask.compress(vendors.aperio(tmp_path), tmp_path / "s"), tmp_path / "a.jpg")
    assert stpdask.read(tmp_path / "a.jpg").metadata["spacing"]["X"] == (0.25e-4, "centimeter")


def test_what_openslide_passes_over_is_a_warning(tmp_path):
    assert "regions overlap" in opened(vendors.leica(tmp_path, [(256, 128), (384, 256)])).cautions[0]
    base = pydicom.dcmread(path := vendors.dicom(tmp_path) / "0.dcm")
    base.NumberOfOpticalPaths = 2
    base.save_as(path)
    assert "optical paths" in opened(path.with_name("1.dcm")).cautions[0]


def test_the_label_is_not_copied(tmp_path):
    image = stpdask.read(vendors.philips(tmp_path))
    assert vendors.LABEL[:60] not in json.dumps(image.metadata["description"])
    for one in (image, stpdask.read(vendors.aperio(tmp_path))):
        assert any("can name a patient" in note for note in one.notes)


def test_decompose_takes_unscanned_parts_as_glass(tmp_path, capsys):
    source = opened(path := vendors.philips(tmp_path))
    result = stpdask.decompose(path, block=4, rank=8, quiet=False)
    assert "Fitting again" not in capsys.readouterr().err
    plain = stpdask.decompose(pixels(source), block=4, rank=8).reconstruct().compute()
    ours, gaps = np.asarray(result.reconstruct().compute()), hidden(source)
    assert gaps.any() and (ours[gaps] == 255).all()
    np.testing.assert_allclose(ours[~gaps], plain[~gaps], atol=1)


def test_a_batch_takes_a_mirax_slide_with_its_folder_as_one(tmp_path):
    (tmp_path / "in").mkdir()
    vendors.mirax(tmp_path / "in")
    batch = stpdask.compress(tmp_path / "in", tmp_path / "out", each=True)
    assert (batch.ok, batch.failed) == (1, 0)
    with pytest.raises(stpdask.InputError, match=r"name the \.mrxs file"):
        stpdask.read(tmp_path / "in" / "mirax")


def test_what_cannot_be_read_is_named(tmp_path):
    (tmp_path / "alone.mrxs").write_bytes(vendors.jpeg(np.zeros((8, 8, 3), "uint8")))
    (tmp_path / "a.psb").write_bytes(b"8BPS\0\x02" + bytes(100))
    for path, words in [
        (tmp_path / "alone.mrxs", "only the preview of a MIRAX slide"),
        (tmp_path / "a.psb", "PSB"),
        (
            glowing := vendors.leica(tmp_path, light="fluorescence"),
            "cannot read the Leica slide.*series",
        ),
    ]:
        with pytest.raises(stpdask.InputError, match=words):
            stpdask.read(path)
    assert stpdask.read(glowing, series=1).shape == (384, 256, 3)
