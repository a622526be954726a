"""What a log and a terminal show of a run."""

import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import stpdask
from stpdask.base import terminal
from stpdask.base.progress import CountedProgress
from stpdask.base.terminal import TerminalProgress
from stpdask.io.readers.derived import frames
from tests.pictures import photograph
from tests.system import until

TIME = r"\d\d:\d\d:\d\d "
PASS = TIME + r"pass (\d+) of (\d+), (\S+) 100% \(\d+/\d+\) in .*, 0 s left"
PICTURE = photograph(96, 128)


def passes_in(log):
    assert all(re.match(f"{TIME}|stpdask: warning: ", line) for line in log.splitlines()), log
    return [(int(k), int(n), name) for k, n, name in re.findall(PASS, log)]


def assert_as_planned(log):
    found = passes_in(log)
    assert found and [(k, n) for k, n, _ in found] == [(k + 1, len(found)) for k in range(len(found))], log


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (stpdask.decompose, {"block": 4, "rank": 3}),
        (stpdask.decompose, {"block": 5, "rank": 3, "transform": "pca"}),
        (stpdask.decompose, {"block": 1, "rank": 3}),
        (stpdask.decompose, {"block": 16, "rank": 3}),
        (stpdask.compress, {"lossless": True}),
        (stpdask.ingest, {}),
        (stpdask.restore, {"noise": "auto"}),
    ],
)
def test_the_passes_of_a_source_are_known_from_the_start(tmp_path, capsys, command, options):
    command(PICTURE, tmp_path / "out.zarr", quiet=False, **options)
    assert_as_planned(capsys.readouterr().err)


def test_the_passes_of_a_store_are_known_from_the_start(tmp_path, capsys):
    source = photograph(600, 1100) / 255
    stpdask.decompose(source, store := tmp_path / "s", block=4, rank=3)
    for command, arguments in (
        (stpdask.evaluate, (source, store)),
        (stpdask.reconstruct, (store, tmp_path / "a.ome.zarr")),
        (stpdask.factors, (store, tmp_path / "a.npz")),
        (stpdask.verify, (store,)),
    ):
        command(*arguments, quiet=False)
        assert_as_planned(capsys.readouterr().err)


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (stpdask.decompose, {"rank": 3}),
        (stpdask.decompose, {"block": 4, "max_error": 0.05}),
        (stpdask.decompose, {"block": 5, "rank": 3, "nodata": int(PICTURE[0, 0, 0])}),
        (stpdask.compress, {"psnr": 35}),
    ],
)
def test_repeated_passes_raise_the_count(tmp_path, capsys, command, options):
    command(PICTURE, tmp_path / "s", quiet=False, **options)
    numbers, counts, _ = zip(*passes_in(capsys.readouterr().err), strict=True)
    assert list(numbers) == sorted(set(numbers)) and list(counts) == sorted(counts)
    assert all(np.less_equal(numbers, counts)) and numbers[-1] == counts[-1]


def test_the_time_left_forgets_the_leap_of_a_resumed_pass(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0, strftime=terminal.time.strftime)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(terminal, "time", clock)
    with TerminalProgress().bar("code", 100) as advance:
        advance(50)
        for _ in range(4):
            clock.now += 100
            advance(10)
        assert capsys.readouterr().err.endswith("code 90% (90/100) in 6 min 40 s, 1 min 40 s left\n")


def test_no_phase_is_silent(capsys, monkeypatch):
    def hear(words):
        until(lambda: re.search(f"(?m)^{TIME}{words}", capsys.readouterr().err), words)

    monkeypatch.setattr(terminal, "SILENT_SECONDS", 0.02)
    shown = TerminalProgress()
    progress = CountedProgress(shown, lambda: None)
    with shown.in_use():
        with progress.doing("opening a.tif"):
            hear("Still opening a.tif")
        progress.note("Waiting for a job")
        hear("Still running.*Waiting for a job")
        progress.expect(["stage", "code"])
        with progress.bar("stage", 2) as advance:
            hear(r"pass 1 of 2, stage 0% \(0/2\) in .*, time left unknown")
            advance(1)
            hear(r"pass 1 of 2, stage 50% \(1/2\) in .* s left")
    assert "stpdask-progress" not in [thread.name for thread in threading.enumerate()]


def test_a_terminal_shows_passes_that_overlap(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    progress = TerminalProgress()
    with progress.bar("[first]", 1) as first:
        with progress.bar("long " * 50, 3) as second:
            second(3)
            progress.note("a note")
        first(1)
    screen = capsys.readouterr().err
    assert all(words in screen for words in ("[first]", "1/1", "3/3", "a note"))
    assert not re.search(TIME + "a note", screen)


def test_many_small_frames_show_their_opening_and_are_staged_by_many_tasks(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(frames, "SHOWN_FILES", 1000)
    stack = np.random.default_rng(0).integers(0, 256, (1100, 4, 4), "uint8")
    (folder := tmp_path / "frames").mkdir()
    for index, frame in enumerate(stack):
        Image.fromarray(frame).save(folder / f"{index}.png")
    stpdask.ingest(folder, tmp_path / "a.zarr", quiet=False)
    log = capsys.readouterr().err
    assert "opening the frames 100% (1100/1100)" in log and "stage 100% (3/3)" in log
    np.testing.assert_array_equal(stpdask.read(tmp_path / "a.zarr").data, stack)
