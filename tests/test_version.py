"""The version that a build gets."""

import runpy
import shutil
import subprocess

from packaging.version import Version

from tests.system import ROOT


def test_a_checkout_and_its_archive_have_one_version_for_each_commit(tmp_path):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        subprocess.run(["git", *author, *arguments], cwd=checkout, check=True, capture_output=True)

    def version():
        git("archive", "HEAD", "-o", tmp_path / "a.zip")
        shutil.unpack_archive(tmp_path / "a.zip", tmp_path / "archive")
        found = {
            runpy.run_path(folder / "hatch_version.py")["VERSION"]
            for folder in (checkout, tmp_path / "archive")
        }
        assert len(found) == 1
        return Version(found.pop())

    (checkout := tmp_path / "checkout").mkdir()
    for name in ("hatch_version.py", ".gitattributes"):
        shutil.copy(ROOT / name, checkout)
    git("init")
    git("add", ".")
    git("commit", "-m", "first")
    first = version()
    git("commit", "--allow-empty", "-m", "second")
    assert Version("0.1.0") < version() != first
    git("tag", "v1.2.3")
    assert version() == Version("1.2.3")
    git("commit", "--allow-empty", "-m", "third")
    assert Version("1.2.3") < version() < Version("1.2.4")
