"""The cache of machine code, through a small package of kernels in processes of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest

from stpdask.kernels.jit.compiled import kernel
from tests.system import ROOT, one_line

FILES = {
    "constants": "OFFSET = 1",
    "helpers": "from stpdask.kernels.jit.compiled import helper\n@helper\ndef scale(x):\n    return 2 * x",
    "unrelated": "from stpdask.kernels.jit.compiled import kernel\n@kernel\ndef same(x):\n    return x",
    "main": """
import sys
import numpy as np
from demo.constants import OFFSET
from demo.helpers import scale
from demo.unrelated import same
from stpdask.kernels.jit.compiled import kernel

@kernel
def first(values):
    return scale(values[0]) + OFFSET

def run():
    results = [int(first(np.array([10], name))) for name in sys.argv[1:]] + [same(0)]
    compiled = [each.__name__ for each in (first, same) if each.stats.cache_misses]
    print(*results[:-1], *compiled)
""",
}


class Package:
    def __init__(self, folder):
        self.folder = folder
        (folder / "demo").mkdir()
        for name, text in FILES.items():
            self.write(name, text)

    def write(self, name, text):
        (self.folder / "demo" / f"{name}.py").write_text(text)

    def start(self, *dtypes, **environment):
        environment = {**os.environ, "NUMBA_CACHE_DIR": "", "PYTHONPATH": str(ROOT), **environment}
        command = [sys.executable, "-c", "from demo.main import run; run()", *dtypes]
        return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, *dtypes, **environment):
        return self.start(*dtypes, **environment).communicate()[0].strip()

    def entries(self):
        return sorted(self.folder.rglob("main.first-*"))


@pytest.fixture
def package(tmp_path):
    return Package(tmp_path)


def test_first_uses_side_by_side_leave_a_cache_that_outlasts_damage_and_follows_its_sources(package):
    together = [package.start("uint8"), package.start("float32")]
    assert [process.communicate()[0].split()[:2] for process in together] == [["21", "first"]] * 2
    assert package.run("float32", "uint8") == "21 21"

    damaged = package.entries()[0]
    damaged.write_bytes(damaged.read_bytes()[:-99] + bytes(99))
    assert package.run("float32", "uint8") == "21 21 first"

    package.write("helpers", FILES["helpers"].replace("2 * x", "3 * x + 0"))
    assert package.run("uint8") == "31 first"
    package.write("constants", "OFFSET = 50")
    assert package.run("uint8") == "80 first"
    assert len(package.entries()) == 2


def test_a_cache_that_cannot_be_written_costs_only_time(package):
    (package.folder / "a file").touch()
    assert package.run("uint8", NUMBA_CACHE_DIR=str(package.folder / "a file")) == "21 first same"


def test_strict_kernels_round_every_operation_and_closures_stay_apart():
    def adding(large):
        @kernel(strict=True)
        def there_and_back(x):
            return (x + large) - large

        return there_and_back

    assert [adding(large)(np.float64(1)) for large in (1e20, 4.0)] == [0, 1]


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._reduce",
        "del numba.core.compiler.CompileResult._rebuild",
        "sys.modules['numba.misc.appdirs'] = None",
    ],
)
def test_without_numbas_private_names_kernels_are_compiled_each_time(package, change):
    package.write("constants", f"import sys, numba\n{change}\nOFFSET = 1")
    assert [package.run("uint8") for _ in range(2)] == ["21 first same"] * 2


def test_a_disabled_compiler_is_refused_in_a_line(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((40, 40)))
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    finished = cli("compress", tmp_path / "a.npy", tmp_path / "s", "--psnr", 30, env=environment)
    one_line(finished, 2, "NUMBA_DISABLE_JIT")
