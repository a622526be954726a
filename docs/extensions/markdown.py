"""Pieces of MyST Markdown for the generated pages."""

import re

PAGE_PATH = r"`*\bdocs/([\w/-]+)\.md`*"
"""How a docstring or a flag's help names a page of the manual."""


def directive(name: str, argument: str, body: str) -> str:
    return f"````{{{name}}} {argument}\n{body}\n````\n"


def from_help(text: str) -> str:
    """Turn plain help into Markdown for a page in reference/, with flags as code and pages as links."""
    text = re.sub(PAGE_PATH, r"[](../\1.md)", text)
    pieces = text.split("`")
    # Every second piece is code already.
    pieces[::2] = [_from_prose(piece) for piece in pieces[::2]]
    return "`".join(pieces)


def _from_prose(text: str) -> str:
    escaped = re.sub(r"([*<\\])", r"\\\1", text)
    return re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", escaped)
