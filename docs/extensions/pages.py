"""Puts generated Markdown in place of each `<!-- make docs: NAME -->` in a page."""

import re

from sphinx.application import Sphinx

from extensions import DOCS, ROOT
from extensions.api import api
from extensions.commands import commands
from extensions.markdown import directive
from extensions.sweep_file import sweep_file


def contents() -> str:
    """Make the sidebar from the front page: each section's heading, and the pages that it links to."""
    trees = []
    for section in (DOCS / "index.md").read_text("utf-8").split("\n## ")[1:]:
        heading = section.splitlines()[0]
        # A long section is a list of groups, each of which begins with its name in bold.
        groups = re.findall(r"(?m)^- \*\*(\w+):\*\*(.*)", section)
        parts = [(f"{heading}: {name.lower()}", text) for name, text in groups] or [(heading, section)]
        for caption, text in parts:
            links = [f"{title} <{page}>" for title, page in re.findall(r"\[([^]]+)\]\((\S+)\.md\)", text)]
            trees.append(
                directive("toctree", "", "\n".join([f":caption: {caption}", ":hidden:", "", *links]))
            )
    return "\n".join(trees)


def readme() -> str:
    """Return the README without its title, and with its links made relative to docs/."""
    body = (ROOT / "README.md").read_text("utf-8").split("\n", 1)[1]
    return re.sub(r"\]\((?!https?:|#)", "](../", body).replace("](../docs/", "](")


PARTS = {"contents": contents, "readme": readme, "commands": commands, "api": api, "sweep file": sweep_file}


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"(?m)^<!-- make docs: (.+) -->$", lambda mark: PARTS[mark[1]](), source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill)
