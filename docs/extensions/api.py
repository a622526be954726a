"""The reference of the Python API: which objects autodoc describes, and in what order."""

import inspect
from functools import cached_property
from types import ModuleType
from typing import Any, get_args, get_overloads

import stpdask
from extensions.markdown import directive
from stpdask.base.report import TypedReport
from stpdask.cli.commands import COMMANDS

_MEMBER_KINDS = (property, cached_property, classmethod, staticmethod)


def members(cls: type) -> list[str]:
    """Return the public methods and properties of a class, with those that it inherits within stpdask.

    Operators, and methods that only implement another library's interface, count if they have a docstring.
    """
    ours = [base for base in cls.__mro__ if base.__module__.startswith("stpdask.")]
    foreign = {name for base in cls.__mro__ if base not in ours for name in vars(base)}
    names = set()
    for base in ours:
        for name, member in vars(base).items():
            if not (inspect.isfunction(member) or isinstance(member, _MEMBER_KINDS)):
                continue
            if name in foreign and name.startswith("_"):
                continue
            if name in foreign or name.startswith("__"):
                is_listed = bool(getattr(base, name).__doc__)
            else:
                is_listed = not name.startswith("_")
            if is_listed:
                names.add(name)
    return sorted(names)


def reports_of(function: Any) -> list[type]:
    """Return the kinds of report that a function's annotations say it returns."""
    kinds = []
    for variant in (function, *get_overloads(function)):
        returned = inspect.signature(variant).return_annotation
        kinds += get_args(returned) or [returned]
    return [kind for kind in dict.fromkeys(kinds) if inspect.isclass(kind) and issubclass(kind, TypedReport)]


def _entry(module: ModuleType, name: str) -> str:
    thing = getattr(module, name)
    path = f"{module.__name__}.{name}"
    if not inspect.isclass(thing):
        return f".. autofunction:: {path}"
    # Users make a codec themselves. Objects of the other classes are returned or raised.
    signature = "" if thing is stpdask.ZarrCodec else "()"
    lines = [f".. autoclass:: {path}{signature}"]
    if thing.__bases__ != (object,):
        lines.append("   :show-inheritance:")
    if listed := members(thing):
        lines += [f"   :members: {', '.join(listed)}", "   :inherited-members:"]
    if operators := [member for member in listed if member.startswith("__")]:
        lines.append(f"   :special-members: {', '.join(operators)}")
    return "\n".join(lines)


def _section(heading: str, entries: list[str]) -> str:
    return f"## {heading}\n\n" + directive("eval-rst", "", "\n\n".join(entries))


def _report_entries(functions: list[Any]) -> list[str]:
    kinds = dict.fromkeys(kind for function in functions for kind in reports_of(function))
    introduction = (
        "Each of these is a `Report`. Their fields are public, but the names of the classes are not."
    )
    return [introduction, *(f".. autoclass:: {kind.__module__}::{kind.__name__}()" for kind in kinds)]


def api() -> str:
    """Return sections that hold every name in `stpdask.__all__` and `stpdask.algebra.__all__`."""
    public = {name: getattr(stpdask, name) for name in stpdask.__all__}
    functions = [name for name in public if inspect.isfunction(public[name])]
    functions = [*COMMANDS, *(name for name in functions if name not in COMMANDS)]
    errors = [
        name for name in public if inspect.isclass(public[name]) and issubclass(public[name], Exception)
    ]
    classes = [name for name in public if inspect.isclass(public[name]) and name not in errors]
    methods = [getattr(public[name], member) for name in classes for member in members(public[name])]
    callables = [*map(public.get, functions), *filter(inspect.isfunction, methods)]
    algebra = [_entry(stpdask.algebra, name) for name in stpdask.algebra.__all__]
    return "\n".join(
        [
            directive("eval-rst", "", ".. automodule:: stpdask"),
            _section("Functions", [_entry(stpdask, name) for name in functions]),
            _section("Classes", [_entry(stpdask, name) for name in classes]),
            _section("Errors and warnings", [_entry(stpdask, name) for name in errors]),
            _section("stpdask.algebra", [".. automodule:: stpdask.algebra", *algebra]),
            _section("Reports", _report_entries(callables)),
        ]
    )
