"""The reference of commands and flags, from what `--help` prints."""

import click

from extensions.markdown import directive, from_help
from stpdask.base import settings
from stpdask.cli.commands import COMMANDS, root
from stpdask.cli.examples import example_lines

SHARED = {
    "Reading a source": [settings.ReadSettings],
    "Writing an output": [settings.OutputSettings, settings.FormatSettings],
    "Running": [settings.ResumedRunSettings],
}
"""The groups of flags that are described once, and not under each command that has them."""


def flags(command: str) -> dict[str, click.Option]:
    """Return a command's flags, by their keywords."""
    return {str(each.name): each for each in root.commands[command].params if isinstance(each, click.Option)}


def _shared_flags(section: str) -> dict[str, click.Option]:
    # Between them, these two commands have every shared flag in its usual meaning.
    usual = flags("reconstruct") | flags("decompose")
    keywords = [keyword for group in SHARED[section] for keyword in group.model_fields]
    if section == "Running":
        keywords.append("as_json")
    return {keyword: usual[keyword] for keyword in keywords}


def _shared_section(flag: click.Option) -> str | None:
    """Return the section that describes a flag, or None if its command gives it a meaning of its own."""
    for section in SHARED:
        usual = _shared_flags(section).get(str(flag.name))
        if usual and usual.help == flag.help:
            return section
    return None


def flag_target(command: str, keyword: str) -> str:
    """Return what the `option` role needs to find the description of a command's flag."""
    flag = flags(command)[keyword]
    program = "stpdask" if _shared_section(flag) else f"stpdask {command}"
    return f"{program} {flag.opts[0]}"


def _entry(flag: click.Option) -> str:
    return directive("option", f"{flag.opts[0]} {flag.metavar or ''}", from_help(str(flag.help)))


def _command(name: str) -> list[str]:
    arguments, _, summary = COMMANDS[name]
    usage = " ".join(["stpdask", name, "[OPTIONS]", *arguments.split()])
    parts = [
        f"## {name}",
        f"`{usage}`",
        f"{from_help(summary)} In Python it is {{py:func}}`stpdask.{name}`.",
        "\n".join(["```sh", *example_lines(name), "```"]),
        directive("program", f"stpdask {name}", ""),
    ]
    shared: dict[str, list[str]] = {}
    for keyword, flag in flags(name).items():
        if section := _shared_section(flag):
            shared.setdefault(section, []).append(
                f"{{option}}`{flag.opts[0]} <{flag_target(name, keyword)}>`"
            )
        else:
            parts.append(_entry(flag))
    return parts + [f"{section}\n: {', '.join(links)}" for section, links in shared.items()]


def commands() -> str:
    """Return a table of the commands, a section for each, and the flags that they share."""
    rows = [f"| [`{name}`](#{name}) | {from_help(summary)} |" for name, (_, _, summary) in COMMANDS.items()]
    parts = ["\n".join(["| Command | Does |", "|---|---|", *rows])]
    for name in COMMANDS:
        parts += _command(name)
    parts += ["## Shared flags", directive("program", "stpdask", "")]
    for section in SHARED:
        parts += [f"### {section}", *map(_entry, _shared_flags(section).values())]
    return "\n\n".join(parts)
