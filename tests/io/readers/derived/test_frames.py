"""Folders and globs."""

import os

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.io.readers.helpers import assert_reads, cut, noise, opened, pixels, refusal

pytestmark = pytest.mark.usefixtures("as_if_large")

DATA = noise((12, 20, 30, 3))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "scène [2]").mkdir()
    for index, frame in enumerate(DATA):
        Image.fromarray(frame).save(folder / f"f[a] {index}.{'PNG' if index % 2 else 'png'}")
    return folder


def test_frames_come_in_natural_order_without_strays(folder):
    for name in ("Thumbs.db", "notes.txt", "._f[a] 3.png", ".DS_Store"):
        (folder / name).write_text("BM is not a bitmap")
    (folder / "sub").mkdir()
    source = opened(folder)
    assert source.layout.axes == "IYXS" and "passed over" in source.notes[1]
    assert_reads(source, DATA)


def test_globs(folder):
    assert_reads(opened(folder / "*.png"), DATA[::2])
    assert_reads(opened(folder / "f[a] 1*"), DATA[[1, 10, 11]])
    assert_reads(opened(folder / "* [2-4].*"), DATA[2:5])
    assert_reads(opened(folder.parent / "**" / "*.PNG"), DATA[1::2])
    assert_reads(opened(folder / "f[a] 4.png"), DATA[4])
    assert "no file matches" in refusal(folder / "*.tif")


def test_an_odd_or_broken_frame_is_named(folder):
    Image.fromarray(DATA[0, :19]).save(folder / "f[a] 7.PNG")
    assert "7.PNG is 19 x 30 x 3" in refusal(folder)
    cut(folder / "f[a] 6.png", 0)
    assert "6.png is an empty file" in refusal(folder)
    (folder / "f[a] 5.PNG").unlink()
    (folder / "f[a] 5.PNG").symlink_to("nowhere")
    assert "5.PNG" in refusal(folder)


def test_a_changed_frame_changes_the_fingerprint(folder):
    before = opened(folder).fingerprint()
    (folder / "log.txt").write_text("")
    assert opened(folder).fingerprint() == before
    Image.fromarray(DATA[0] * 0).save(folder / "f[a] 7.PNG")
    assert opened(folder).fingerprint() != before


def test_stacks_as_frames_and_files_without_a_suffix(tmp_path):
    data = noise((3, 5, 20, 30), "uint16")
    for index, stack in enumerate(data):
        tifffile.imwrite(tmp_path / f"t{index}", stack, metadata={"axes": "ZYX"}, compression="zlib")
    assert opened(tmp_path).layout.axes == "IZYX"
    np.testing.assert_array_equal(pixels(opened(tmp_path, axes="TZYX")), data)


def test_a_folder_without_frames(tmp_path):
    assert "holds no frames" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("names", "note"),
    [
        ("z0.5 z0.75 z1.0 z1.25 z1.5", "are read as decimals"),
        ("a1_z1.5 a1_z1.25 a2_z1.5", "not read as decimals"),
        ("z0 z1 z-1 z-2", "minus sign"),
        ("z-1 z-2 z-10", None),
    ],
)
def test_names_that_allow_two_orders(tmp_path, names, note):
    for name, frame in zip(names.split(), DATA, strict=False):
        Image.fromarray(frame).save(tmp_path / f"{name}.png")
    source = opened(tmp_path)
    assert_reads(source, DATA[: len(names.split())], windows=1)
    assert [note in text for text in source.notes if "in the names" in text] == ([True] if note else [])


def test_side_files_are_sought_only_by_the_suffixes_that_the_folder_has(folder, monkeypatch):
    asked, stat = [], os.stat
    monkeypatch.setattr(os, "stat", lambda path, **options: asked.append(str(path)) or stat(path, **options))
    pixels(opened(folder))
    assert {path for path in asked if "f[a] 7" in path} == {str(folder / "f[a] 7.PNG")}
    (folder / "f[a] 7.WLD").write_text("not a world file")
    assert "7.WLD" in refusal(folder)
