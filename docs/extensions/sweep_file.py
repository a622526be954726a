"""The reference of a sweep's keys, from configs/sweep.schema.json."""

import json
from typing import Any

from extensions import ROOT
from extensions.markdown import from_help

Schema = dict[str, Any]

_TYPE_WORDS = {"string": "text", "array": "list", "object": "mapping", "boolean": "`true` or `false`"}


def load_schema() -> Schema:
    return json.loads((ROOT / "configs/sweep.schema.json").read_text("utf-8"))


def _alternatives(node: Schema, schema: Schema) -> list[Schema]:
    """Return the forms that a value may take, with references followed."""
    if "$ref" in node:
        return _alternatives(schema["$defs"][node["$ref"].rpartition("/")[2]], schema)
    if "anyOf" in node:
        return [form for each in node["anyOf"] for form in _alternatives(each, schema)]
    return [node]


def _code(value: Any) -> str:
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _values(node: Schema, schema: Schema) -> str:
    words = []
    for form in _alternatives(node, schema):
        if "enum" in form:
            words += [_code(value) for value in form["enum"] if value is not None]
        elif "const" in form:
            words.append(_code(form["const"]))
        else:
            kinds = form.get("type", [])
            kinds = [kinds] if isinstance(kinds, str) else kinds
            words += [_TYPE_WORDS.get(kind, kind) for kind in kinds if kind != "null"]
    return ", ".join(dict.fromkeys(words))


def _section(heading: str, node: Schema, schema: Schema) -> str:
    (mapping,) = [form for form in _alternatives(node, schema) if "properties" in form]
    parts = [f"## {heading}", from_help(node.get("description", ""))]
    for key, value in mapping["properties"].items():
        meaning = from_help(value["description"])
        if key in mapping.get("required", ()):
            meaning += " Required."
        if "default" in value and "Default" not in meaning:
            meaning += f" Default: {_code(value['default'])}."
        parts.append(f"`{key}` ({_values(value, schema)})\n: {meaning}")
    return "\n\n".join(parts)


def sweep_file() -> str:
    """Return a section for the file's own keys, one for an input's and one for a grid entry's."""
    schema = load_schema()
    sections = {
        "Keys of the file": schema,
        "Keys of an input": schema["$defs"]["input"],
        "Keys of a grid entry": schema["$defs"]["entry"],
    }
    return "\n\n".join(_section(heading, node, schema) for heading, node in sections.items())
