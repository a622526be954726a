"""Checks the built site: its links, its independence of the network, and that the reference is whole.

Each fault is a warning, on which `make docs` fails.
"""

import inspect
import re
from collections.abc import Iterator
from html import unescape
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from sphinx.application import Sphinx
from sphinx.util import logging

import stpdask
from extensions.api import members
from extensions.commands import flags
from extensions.sweep_file import load_schema
from stpdask.cli.commands import COMMANDS


def _public() -> Iterator[tuple[str, Any]]:
    for module in (stpdask, stpdask.algebra):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing
            for member in members(thing) if inspect.isclass(thing) else ():
                yield f"{module.__name__}.{name}.{member}", getattr(thing, member)


def _words_after(html: str, anchor: str, end: str) -> set[str]:
    """Return the words and flags from the element that has this id up to the next `end`."""
    part = html.partition(f' id="{anchor}"')[2].partition(end)[0]
    return set(re.findall(r"[\w-]+", re.sub(r"<[^>]*>", " ", part)))


def _api_faults(html: str) -> Iterator[str]:
    for name, thing in _public():
        if not (thing.__doc__ or "").strip():
            yield f"{name} is public and has no docstring"
        anchor = f"module-{name}" if inspect.ismodule(thing) else name
        if f' id="{anchor}"' not in html:
            yield f"the API reference lacks {name}"
    for command in COMMANDS:
        words = _words_after(html, f"stpdask.{command}", '<dl class="py ')
        for keyword in flags(command).keys() - words - {"as_json"}:
            yield f"the API reference lacks the keyword {keyword} of {command}"


def _command_faults(html: str) -> Iterator[str]:
    for command in COMMANDS:
        words = _words_after(html, command, "</section>")
        for flag in {each.opts[0] for each in flags(command).values()} - words:
            yield f"the reference of commands lacks {command} {flag}"


def _keys(node: Any) -> Iterator[str]:
    """Yield the keys that any part of a JSON schema allows."""
    if isinstance(node, dict):
        yield from node.get("properties", ())
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _keys(child)


def _sweep_faults(html: str) -> Iterator[str]:
    listed = re.findall(r'<dt><code[^>]*><span class="pre">(\w+)<', html)
    for key in set(_keys(load_schema())).difference(listed):
        yield f"the reference of the sweep file lacks {key}"


def _link_faults(pages: dict[Path, str]) -> Iterator[str]:
    for path, html in pages.items():
        for tag, address in set(re.findall(r'<(a|img|link|script)\b[^>]*? (?:href|src)="([^"]*)"', html)):
            url = urlsplit(unescape(address))
            if url.scheme or url.netloc:
                if tag != "a":
                    yield f"{path} needs the network for {address}"
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            has_anchor = not url.fragment or f' id="{unquote(url.fragment)}"' in pages.get(target, "")
            if not (target.is_file() and has_anchor):
                yield f"{path} has a broken link to {address}"


def _check(app: Sphinx, error: Exception | None) -> None:
    if error:
        return
    site = Path(app.outdir).resolve()
    pages = {path: path.read_text("utf-8") for path in site.rglob("*.html")}
    for fault in (
        *_api_faults(pages[site / "reference/api.html"]),
        *_command_faults(pages[site / "reference/commands.html"]),
        *_sweep_faults(pages[site / "reference/sweep-file.html"]),
        *_link_faults(pages),
    ):
        logging.getLogger(__name__).warning(fault)


def setup(app: Sphinx) -> None:
    app.connect("build-finished", _check)
