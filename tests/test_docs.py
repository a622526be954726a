"""The pages as a git host shows them. docs/extensions/checks.py checks the built site."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile

import stpdask
from tests.pictures import photograph
from tests.system import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


# tests/test_tutorials.py runs the tutorials, which fetch their own data.
WITH_EXAMPLES = [page for page in PAGES if examples(page) and page.parent.name != "tutorials"]


@pytest.fixture(scope="module")
def beginning(tmp_path_factory):
    """What the docs take as given: a picture, and a store of it."""
    folder = tmp_path_factory.mktemp("docs")
    tifffile.imwrite(folder / "scan.tif", photograph(1520, 2520), tile=(256, 256))
    stpdask.compress(folder / "scan.tif", folder / "scan.stp.zarr", psnr=38)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, beginning, tmp_path):
    shutil.copytree(beginning, tmp_path, dirs_exist_ok=True)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in examples(page):
        if "compress scan.tif scan.stp.zarr" in code:
            shutil.rmtree(tmp_path / "scan.stp.zarr")
        if language == "yaml":
            (tmp_path / code.split()[1]).write_text(code)
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(
        r"\]\((?!http)([^)\s]+)\)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    ):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            }, link


def test_the_architecture_page_lists_every_layer():
    listed = re.findall(
        r"^\| `(\w+)/` \|", (ROOT / "docs/internals/architecture.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(path.parent.name for path in (ROOT / "stpdask").glob("*/__init__.py"))
