"""Completes the docstrings for the site, and lets their single backticks mean code."""

import inspect
import re
from typing import Any, Unpack, get_args, get_origin, get_overloads

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxRole

import stpdask
from extensions.api import reports_of
from extensions.commands import flag_target
from extensions.markdown import PAGE_PATH
from stpdask.base.report import TypedReport
from stpdask.cli.commands import COMMANDS

# Napoleon converts NumPy's sections in a handler of priority 500.
BEFORE_NAPOLEON = 400
AFTER_NAPOLEON = 600


class Code(SphinxRole):
    """The text between single backticks. It is also a link if it names something in the reference."""

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        code = nodes.literal(self.rawtext, self.text)
        if not re.fullmatch(r"[A-Za-z][\w.]*(\(\))?", self.text):
            return [code], []
        # A report's class is in a private module, but its docstring speaks of the public names.
        in_algebra = self.env.ref_context.get("py:module") == "stpdask.algebra"
        scope = {
            "py:module": "stpdask.algebra" if in_algebra else "stpdask",
            "py:class": self.env.ref_context.get("py:class"),
        }
        target = self.text.removesuffix("()")
        return [addnodes.pending_xref("", code, refdomain="py", reftype="obj", reftarget=target, **scope)], []


def _hidden_keywords(function: Any) -> list[str]:
    """Return the keywords that a function's overloads and `Unpack` give to its `**options`."""
    keywords: list[str] = []
    for variant in (function, *get_overloads(function)):
        for parameter in inspect.signature(variant).parameters.values():
            if get_origin(parameter.annotation) is Unpack:
                keywords += get_args(parameter.annotation)[0].__annotations__
            elif parameter.kind is parameter.KEYWORD_ONLY:
                keywords.append(parameter.name)
    named = inspect.signature(function).parameters
    return [keyword for keyword in dict.fromkeys(keywords) if keyword not in named]


def _add_keywords(function: Any, lines: list[str], is_method: bool) -> None:
    """List the hidden keywords at the end of the parameters, each as a link to its flag."""
    keywords = _hidden_keywords(function)
    if not keywords:
        return
    # What is no command takes only shared flags, and `decompose` has those.
    is_command = function.__name__ in COMMANDS and not is_method
    command = function.__name__ if is_command else "decompose"
    links = ", ".join(f":option:`{keyword} <{flag_target(command, keyword)}>`" for keyword in keywords)
    _insert(lines, [f":Options: {links}", ""])


def _insert(lines: list[str], section: list[str]) -> None:
    """Put a section before the first of those that follow the parameters."""
    later = [i for i, line in enumerate(lines) if line in ("Returns", "Raises", "Warns", "Notes", "Examples")]
    place = min(later, default=len(lines))
    lines[place:place] = ["", "", *section]


def _complete(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    lines[:] = [re.sub(PAGE_PATH, r":doc:`/\1`", line) for line in lines]
    if kind in ("function", "method"):
        _add_keywords(thing, lines, kind == "method")
        if reports := reports_of(thing):
            links = ", ".join(f":class:`~{report.__module__}.{report.__name__}`" for report in reports)
            _insert(lines, [f":Report: {links}", ""])
    elif kind == "property":
        # Napoleon takes what precedes a colon in the first line for a type, so start with an empty comment.
        lines[:0] = ["..", ""]
    elif kind == "class" and thing is stpdask.Decomposition:
        _insert(lines, ["It also has the attributes of `Result`.", ""])
    elif kind == "class" and issubclass(thing, TypedReport) and "Attributes" not in lines:
        fields = [key for base in reversed(thing.__mro__) for key in inspect.get_annotations(base)]
        _insert(lines, [f":Fields: {', '.join(f'``{key}``' for key in fields)}", ""])


def _set_dashes(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Napoleon puts two hyphens after a parameter, and counts on the smart quotes that are switched off."""
    lines[:] = [re.sub(r"(?<=[*)]) --( |$)", r" –\1", line, count=1) for line in lines]


def setup(app: Sphinx) -> None:
    app.add_role("code-or-link", Code())
    app.config.default_role = "code-or-link"
    app.connect("autodoc-process-docstring", _complete, priority=BEFORE_NAPOLEON)
    app.connect("autodoc-process-docstring", _set_dashes, priority=AFTER_NAPOLEON)
