"""Gives each file or folder of the repository that a page links to a page of its own in the site."""

from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from docutils import nodes
from pygments.lexers import find_lexer_class_for_filename
from sphinx import addnodes
from sphinx.application import Sphinx

from extensions import DOCS, ROOT

BEFORE_DOWNLOADS = 400
"""The priority of a handler that sees a link before Sphinx, at 500, collects it as a download."""

_linked: set[Path] = set()


def _page(path: Path) -> str:
    if path == ROOT / "README.md":
        return "overview"
    # A web server may hide a name that starts with a dot.
    return f"repository/{path.relative_to(ROOT).as_posix()}".replace("/.", "/_")


def _is_local_link(node: nodes.Node) -> bool:
    """MyST makes a download of a link to a file that is not Markdown, and a cross-reference of the rest."""
    kinds = addnodes.download_reference | addnodes.pending_xref
    return isinstance(node, kinds) and node.get("reftype") == "myst"


def _redirect_links(app: Sphinx, tree: nodes.document) -> None:
    page = app.env.docname
    for link in list(tree.findall(_is_local_link)):
        name = link["reftarget"].partition("#")[0]
        path = ((DOCS / page).parent / name).resolve()
        if link.get("refdomain") == "doc":
            path = DOCS / f"{name}.md"
            if path.is_relative_to(DOCS):
                continue
        if not (name and path.exists() and path.is_relative_to(ROOT)):
            continue  # Sphinx resolves it or warns
        _linked.add(path)
        address = app.builder.get_relative_uri(page, _page(path))
        link.replace_self(nodes.reference("", "", *link.children, internal=True, refuri=address))


def _pages_of(app: Sphinx, path: Path) -> Iterator[tuple[str, dict[str, Any], str]]:
    if path.is_dir():
        children = sorted(
            child for child in path.iterdir() if not child.name.startswith((".", "__pycache__"))
        )
        items = []
        for child in children:
            yield from _pages_of(app, child)
            address = app.builder.get_relative_uri(_page(path), _page(child))
            items.append(f'<li><a href="{quote(address)}">{escape(child.name)}</a></li>')
        body = f"<ul>{''.join(items)}</ul>"
    else:
        lexer = find_lexer_class_for_filename(path.name.replace(".sbatch", ".sh"))
        language = lexer.aliases[0] if lexer else "text"
        body = app.builder.highlighter.highlight_block(path.read_text("utf-8"), language, force=True)
    title = escape(path.relative_to(ROOT).as_posix())
    yield _page(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


def _collect_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    for path in sorted(_linked - {ROOT / "README.md"}):
        yield from _pages_of(app, path)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _redirect_links, priority=BEFORE_DOWNLOADS)
    app.connect("html-collect-pages", _collect_pages)
