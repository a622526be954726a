import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import stpdask
from stpdask.base.messages import Flag, Message
from stpdask.cli.commands import root


@pytest.mark.parametrize(
    ("flag", "in_a_command", "in_python"),
    [
        (Flag("rank", 0), "--rank 0", "rank=0"),
        (Flag("memory", "300MB"), "--memory 300MB", "memory='300MB'"),
        (Flag("max_error"), "--max-error", "`max_error`"),
        (Flag("nodata", -3.4e38), "--nodata -3.4e+38", "nodata=-3.4e+38"),
        (Flag("nodata", np.nan), "--nodata nan", "nodata='nan'"),
        (Flag("overwrite", True), "--overwrite", "overwrite=True"),
    ],
)
def test_a_flag_is_written_for_its_reader(flag, in_a_command, in_python):
    message = pickle.loads(pickle.dumps(Message(f"give {flag}.")))
    assert (message, message.with_keywords()) == (f"give {in_a_command}.", f"give {in_python}.")


def test_a_name_that_looks_like_a_flag_stays_as_it_is(tmp_path):
    with pytest.raises(stpdask.InputError, match=r"scan --rank 5 \.npy"):
        stpdask.read(tmp_path / "scan --rank 5 .npy")


def test_no_error_or_warning_spells_a_flag_out():
    flags = {flag for command in root.commands.values() for option in command.params for flag in option.opts}
    spelt = []
    for path in Path(stpdask.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_said = isinstance(call, ast.Call) and re.search(
                r"(?<!Usage)Error$|warn|Caution|LeftOut", ast.unparse(call.func)
            )
            if is_said and flags & set(re.findall(r"--[a-z-]+", ast.unparse(call))):
                spelt.append(f"{path.name}:{call.lineno}")
    assert spelt == []


def test_functions_and_methods_name_keywords(tmp_path):
    result = stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1)
    calls = {
        "overwrite=True": lambda: stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1),
        "`rank`, `max_error` and `max_cr`": lambda: stpdask.decompose(np.eye(8)),
        "downsample=0": lambda: result.reconstruct(downsample=0),
        "`term`": lambda: result.factors(term=3),
        "axes='ZYX'": lambda: stpdask.read(np.eye(8), axes="ZYX"),
    }
    for words, call in calls.items():
        with pytest.raises(stpdask.InputError) as refusal:
            call()
        assert words in str(refusal.value) and "--" not in str(refusal.value)
