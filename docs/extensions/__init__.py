"""The Sphinx extensions of the manual. They let its pages stay plain Markdown, which a git host shows too."""

from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
