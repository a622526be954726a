"""The tutorials, run as their pages stand, on the real data.

A `text` block quotes lines that the code before it prints, with `...` for what it leaves out. A picture on a
page has the name of the file that the page's commands make. To renew the pictures, run these tests with
`--basetemp`, and copy them from there.
"""

import csv
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import stpdask
from benchmarks import data
from tests.slurm import ask
from tests.system import ROOT, arrays

pytestmark = pytest.mark.slow
TUTORIALS = ROOT / "docs" / "tutorials"
MOST_WORDS = 600
NUMBER = r"\d+(?:\.\d+)?"
# The numbers in such lines depend on the machine, or on the moment of the kill.
UNSTEADY = re.compile(r"^\d\d:\d\d:\d\d |memory|seconds|unfinished")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def shell(code, folder, environment):
    """Return what the commands print. Whatever they started is killed on leaving."""
    with subprocess.Popen(
        ["bash", "-ec", code],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            printed, _ = process.communicate(timeout=600)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, f"{code}\n{printed}"
    return printed


def follow(name, folder, environment=os.environ):
    """Do as the page says, and check its quotations and pictures. Return all that was printed."""
    page = TUTORIALS / name
    environment = {**environment, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"}
    transcript, session, quotations = [], [], []
    for language, code in blocks(page):
        if language in ("python", "yaml") and code.startswith("# runs/"):
            (folder / code.split()[1]).write_text(code)
        elif language == "sh":
            assert not session, "the Python session is run last, so no command may follow it"
            transcript.append(shell(code, folder, environment))
        elif language == "python":
            session.append(code)
        elif language == "text":
            quotations.append((code, -1 if session else len(transcript) - 1))
        else:
            assert language == "console", f"nothing runs this block:\n{code}"
    if session:
        (folder / "session.py").write_text("\n".join(session))
        transcript.append(shell("python session.py", folder, environment))

    for quotation, step in quotations:
        for line in quotation.splitlines():
            check_quotation(line, transcript[step])
    pictures = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
    assert pictures
    for picture in pictures:
        (made,) = (folder / "runs").rglob(Path(picture).name)
        check_picture(page.parent / picture, made)
    return "".join(transcript)


def check_quotation(line, printed):
    """The line was printed, with the same numbers to 1% unless they are unsteady."""
    pattern, numbers = "", []
    for part in re.split(rf"(\.\.\.| +|{NUMBER} s\b|{NUMBER})", line.strip()):
        if part == "..." or re.fullmatch(f"{NUMBER} s", part):  # a slow machine counts in minutes
            pattern += ".*"
        elif part.isspace():
            pattern += " +"
        elif re.fullmatch(NUMBER, part):
            pattern += f"({NUMBER})"
            numbers.append(float(part))
        else:
            pattern += re.escape(part)
    matches = [list(map(float, match.groups())) for match in re.finditer(f"(?m)^ *{pattern} *$", printed)]
    assert matches, f"{line}\nis not in\n{printed}"
    if not UNSTEADY.search(line):
        assert pytest.approx(numbers, rel=0.01) in matches, f"{line}\nis not in\n{printed}"


def check_picture(shown, made):
    """The picture that was made is not blank, and looks like the one on the page."""
    assert shown.stat().st_size < 160_000
    if shown.suffix == ".svg":
        assert curve_colours(made) == curve_colours(shown)
        assert len(curve_colours(made)) > 2
        return
    expected, found = (np.asarray(Image.open(path).resize((48, 48)), float) for path in (shown, made))
    assert found.std() > 20
    assert np.corrcoef(expected.ravel(), found.ravel())[0, 1] > 0.9


def curve_colours(path):
    styles = [line.get("style", "") for line in ElementTree.parse(path).iterfind(".//{*}path[@clip-path]")]
    return set(re.findall(r"stroke: (#\w+)", " ".join(styles)))


def figures(name, printed):
    return [float(number) for number in re.findall(rf"(?m)^{name} +({NUMBER})", printed)]


@pytest.fixture
def clone(tmp_path):
    """What the pages use of a clone. The data are shared with the real one, so they are fetched once."""
    data.FOLDER.mkdir(parents=True, exist_ok=True)
    (tmp_path / "data").symlink_to(data.FOLDER.resolve())
    for name in ("benchmarks", "pipelines"):
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


@pytest.mark.parametrize("page", sorted(TUTORIALS.glob("*.md")), ids=lambda page: page.name)
def test_a_tutorial_is_short(page):
    words = [word for word in page.read_text("utf-8").split() if re.search(r"\w", word)]
    assert len(words) <= MOST_WORDS


def test_a_gigapixel_is_factored_within_its_budget(clone):
    follow("gigapixel.md", clone)

    result = stpdask.open(clone / "runs/mosaic.stp.zarr")
    assert result.reconstruct().shape == (32768, 32768, 3)
    assert result.info().peak_memory_bytes < 10**9
    assert np.hypot(result.kronecker_error, result.truncation_error) == pytest.approx(result.model_error)
    _, pattern = result.kronecker()
    assert pattern[..., 0].real == pytest.approx(np.full((8, 8), 1 / 8), rel=0.01)


def test_a_sweep_compares_a_baseline_and_keeps_its_work(clone):
    printed = follow("sweep.md", clone)
    assert figures("computed", printed) == [24, 8]

    with (clone / "runs/compare/summary.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["cr"]))

    def curve(label, column):
        return np.array([float(row[column]) for row in rows if row["label"] == label])

    baseline, one_term = curve("Shrink", "psnr"), curve("STP-SVD", "psnr")
    assert all(baseline > one_term) and all(baseline > curve("T-SVD", "psnr"))
    assert one_term[1] - curve("T-SVD", "psnr")[1] == pytest.approx(3, abs=0.5)
    assert one_term[3] - one_term[2] < 0.5, "it does not level off"
    at_equal_cr = np.interp(curve("Tuned STP-SVD", "cr"), curve("Shrink", "cr"), baseline)
    assert list(curve("Tuned STP-SVD", "psnr") > at_equal_cr) == list(curve("Tuned STP-SVD", "cr") > 0.02)
    assert (clone / "runs/compare/figures/mean-psnr-cr.pdf").stat().st_size
    assert "Tuned STP-SVD" in (clone / "runs/compare/report.html").read_text("utf-8")

    with (clone / "runs/shrink.py").open("a") as file:
        file.write("# An edit.\n")
    assert stpdask.sweep(clone / "runs/compare.yaml", allow_code=True).computed == 8


def test_a_cancelled_job_continues_to_the_same_result(clone, slurm):
    """The page cancels at the line that ends `code1`, which is logged at any speed.

    Over half of the tiles are then still to be coded, by a job that is held to two workers.
    """
    printed = follow("cluster-job.md", clone, slurm)
    assert not ask(slurm, "squeue", "--noheader")

    first = (clone / "runs/first.log").read_text()
    assert "CANCELLED" in first and "Done in" not in first
    assert re.search(r"is unfinished: .* no run is alive", printed)

    continued, whole = (clone / "runs" / f"{name}.stp.zarr" for name in ("job", "whole"))
    record = stpdask.info(continued)
    assert record.attempts == 2
    assert "Resuming the unfinished run" in (clone / "runs/second.log").read_text()
    for name in ("profile", "code", "code1"):
        assert record.passes[name]["reused"] == record.passes[name]["tasks"]
    assert record.passes["code2"]["tasks"] >= record.passes["code1"]["tasks"], "the kill has little time"
    assert record.passes["code3"].get("reused", 0) < record.passes["code3"]["tasks"], "no work was left"
    assert arrays(continued) == arrays(whole)
    assert stpdask.open(continued).psnr >= 38
