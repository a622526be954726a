"""The examples with which each command's help starts."""

import json
import shlex
import urllib.request

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

from stpdask.base.settings import parse
from stpdask.cli.commands import COMMANDS, root
from stpdask.cli.examples import EXAMPLES
from tests.pictures import photograph
from tests.system import free_port, started


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_help_starts_with_two_unwrapped_examples(words):
    shown = CliRunner().invoke(root, [*words, "--help"], terminal_width=50)
    usage, examples, *rest = shown.output.split("\n\n")
    heading, *lines = examples.splitlines()
    assert usage.startswith("Usage: stpdask") and heading == "Examples:"
    assert [line.split()[0] for line in lines] == ["#", "stpdask"] * 2
    assert all(line.split()[1 : 1 + len(words)] == words for line in lines[1::2])
    assert max(map(len, lines)) <= 100
    assert any(part.startswith("Options:") for part in rest)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_settings_accept_the_examples(name):
    groups = COMMANDS[name][1]
    known = {key for group in groups for key in group.model_fields}
    for example in EXAMPLES[name]:
        values = root.commands[name].make_context(name, shlex.split(example.arguments)[1:]).params
        parse({key: value for key, value in values.items() if key in known and value}, *groups)


def write_inputs(folder):
    picture = photograph(400, 600)
    (folder / "scans").mkdir()
    for name in ("scan.tif", "scans/a.tif", "scans/b.tif"):
        tifffile.imwrite(folder / name, picture, tile=(128, 128))
    iio.imwrite(folder / "scan.png", picture)
    iio.imwrite(folder / "holes.png", 255 * np.eye(400, 600, dtype="uint8"))
    np.arange(20 * 256 * 256).astype("uint16").tofile(folder / "stack.raw")
    (folder / "sweep.yaml").write_text("inputs: [scan.tif]\ngrid: [{block: 4x4, rank: 5}]\nfigures: none\n")


def check_viewer(words, folder):
    """Run a `view` example without a browser and on a free port, and fetch its page."""
    with started(*words, "--no-browser", "--port", free_port(), "--json", cwd=folder) as server:
        links = server.stdout.readline()
        assert links, server.stderr.read()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(json.loads(links)["page"], timeout=60) as page:
            assert page.status == 200


@pytest.mark.slow
def test_the_examples_run(cli, tmp_path):
    """`compile` is left out: it takes a minute, and tests/api/test_compile.py runs it."""
    write_inputs(tmp_path)
    lines = [each.arguments for name, pair in EXAMPLES.items() if name != "compile" for each in pair]
    for line in dict.fromkeys(lines):
        words = shlex.split(line)
        if words[0] == "view":
            check_viewer(words, tmp_path)
        else:
            done = cli(*words, cwd=tmp_path)
            assert done.returncode == 0, f"{line}\n{done.stderr}"
