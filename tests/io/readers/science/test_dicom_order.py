"""A frame's value is 100 x its volume + its slice, so the order that was read shows in the pixels."""

import numpy as np
import pydicom
import pytest

import stpdask
from tests.io.readers.helpers import opened, pixels
from tests.io.readers.science.test_instruments import dicom

pytestmark = pytest.mark.filterwarnings("ignore:.*larger than its source")
AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [2, 1]}
IN_ORDER = 100 * np.arange(3)[:, None] + np.arange(4)


def item(**tags):
    (one := pydicom.Dataset()).update(tags)
    return [one]


def series(folder, tags_of, frames=None):
    for volume, depth in frames or np.ndindex(3, 4):
        tags = AXIAL | {"ImagePositionPatient": [0, 0, 3 * depth]} | tags_of(volume, depth)
        data = dicom(np.full((8, 8), 100 * volume + depth, "uint16"), **tags)
        data.save_as(folder / f"{hash((depth, volume))}.dcm", enforce_file_format=True)
    return opened(folder)


def jumbled(volume, depth):
    return {"InstanceNumber": 1 + 3 * depth + (1 + volume + depth) % 3}


@pytest.mark.parametrize(
    ("keyword", "values", "name"),
    [
        ("DiffusionBValue", [0, 500, 1000], "b_value"),
        ("EchoTime", [5, 10, 20], "echo_time"),
        ("TemporalPositionIdentifier", [1, 2, 3], "temporal_position"),
        ("DiffusionGradientOrientation", [[0, 0, 1], [0, 1, 0], [1, 0, 0]], None),
        ("AcquisitionTime", ["101500", "101502", "101504"], None),
        ("AcquisitionTime", ["235950", "000010", "000030"], None),
    ],
)
def test_volumes_follow_what_is_declared(keyword, values, name, tmp_path):
    source = series(tmp_path, lambda volume, depth: jumbled(volume, depth) | {keyword: values[volume]})
    np.testing.assert_array_equal(pixels(source)[..., 0, 0], IN_ORDER)
    assert name is None or source.metadata.axes.coordinates[name].values().tolist() == values
    assert keyword in source.metadata.described()["later files"]["11"]["DICOM"] and not source.cautions


def test_instance_numbers_alone_must_be_regular(tmp_path):
    source = series(tmp_path, lambda t, z: {"InstanceNumber": 4 * t + z, "DiffusionBValue": 1000 * (t == 0)})
    np.testing.assert_array_equal(pixels(source)[..., 0, 0], IN_ORDER)
    assert not source.cautions
    irregular = series(
        tmp_path, lambda volume, depth: {"InstanceNumber": (5 * (4 * volume + depth) ** 2) % 61}
    )
    assert "may be mixed" in irregular.cautions[0]


def test_a_missing_frame_is_a_warning(tmp_path):
    source = series(tmp_path, lambda volume, depth: {"EchoNumbers": volume}, [*np.ndindex(3, 4)][:-1])
    np.testing.assert_array_equal(pixels(source)[:, 0, 0], IN_ORDER.ravel()[:-1])
    assert "no grid" in source.cautions[0]


@pytest.mark.parametrize("declared", ["TemporalPositionIndex", "DimensionIndexValues"])
def test_an_enhanced_file_in_any_order(declared, tmp_path):
    places = np.random.default_rng(0).permutation([*np.ndindex(3, 4)]).tolist()
    data = dicom(np.array([np.full((8, 8), 100 * t + z, "uint16") for t, z in places]), **AXIAL)
    data.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 3 * z]),
            FrameContentSequence=item(**{declared: [1, z + 1, t + 1] if declared[0] == "D" else t + 1}),
        )[0]
        for t, z in places
    ]
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(pixels(source := opened(tmp_path / "a.dcm"))[..., 0, 0], IN_ORDER)
    assert (source.layout.axes, source.metadata.place.affine.moves["Z"]) == ("TZYX", (0, 0, 3))


def test_uneven_slices_keep_their_place(tmp_path):
    positions = np.array([[5, z / 4, z] for z in (0, 4, 8, 15, 22)])  # as under a tilted gantry
    (folder := tmp_path / "in").mkdir()
    series(folder, lambda _, depth: {"ImagePositionPatient": [*positions[depth]]}, [(0, z) for z in range(5)])
    result = stpdask.compress(folder, tmp_path / "s")
    assert stpdask.verify(result, source=folder).ok
    stpdask.reconstruct(result, tmp_path / "a.ome.tif", slices="2:", region="2:,4:", downsample=2)
    metadata = stpdask.read(tmp_path / "a.ome.tif").metadata
    found = np.add(metadata["affine"]["origin"], metadata["affine_offsets"]["Z"])
    np.testing.assert_allclose(found, np.add(positions[2:], [4.5, 2 * 2.5, 0]))
