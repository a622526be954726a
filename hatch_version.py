"""The version that a build gets, from its git commit.

A commit with the tag v1.2.3 is 1.2.3. Any other is the last tag with the commit's day and hash, as in
1.2.3.post20261231+g84fd118. setuptools-scm counts commits instead, which an archive or a shallow clone
cannot do, so that one commit would have several versions.
"""

import re
import subprocess
from pathlib import Path

FORMAT = "%cs %H %(describe:tags,match=v[0-9]*)"
IN_ARCHIVE = "$Format:%cs %H %(describe:tags,match=v[0-9]*)$"
"""`git archive` fills this in, as .gitattributes tells it to."""
BEFORE_ANY_TAG = "0.1.0"


def version_of(root: Path) -> str:
    commit = IN_ARCHIVE
    changed = False
    # Without this test, git would describe whatever other repository the folder lies in.
    if (root / ".git").exists():
        commit = _git(root, "log", "-1", "--no-show-signature", f"--format={FORMAT}")
        changed = bool(_git(root, "status", "--porcelain", "--", "stpdask"))
    found = re.match(r"(\d{4}-\d\d-\d\d) ([0-9a-f]{7})\w+ ?(?:v(\d+(?:\.\d+)*)(\S*))?", commit)
    if not found:
        return f"{BEFORE_ANY_TAG}.post0+unknown"
    day, short_hash, tag, since_tag = found.groups()
    if tag and not since_tag and not changed:
        return tag
    version = f"{tag or BEFORE_ANY_TAG}.post{day.replace('-', '')}+g{short_hash}"
    return f"{version}.changed" if changed else version


def _git(root: Path, *arguments: str) -> str:
    try:
        return subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True).stdout
    except OSError:  # git is not installed
        return ""


VERSION = version_of(Path(__file__).parent)
