"""Each command calls the function of its name. Its flags are made from that function's settings."""

import json
import shlex
import sys
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

import stpdask
from stpdask.base import settings as groups
from stpdask.base.report import Report, to_json_value
from stpdask.base.settings.restore import MaskSettings, RestoreSettings
from stpdask.base.settings.verify import VerifySettings
from stpdask.base.settings.viewer import ViewerSettings
from stpdask.cli.examples import Command, Group
from stpdask.cli.printing import print_report
from stpdask.version import VERSION

_READ, _RUN, _OUTPUT = groups.ReadSettings, groups.RunSettings, groups.OutputSettings
_SOURCE_RUN, _RESUMED_RUN = groups.SourceRunSettings, groups.ResumedRunSettings
_JSON_HELP = (
    "Print the result as one JSON object on standard output. An infinite or undefined figure is null. "
    "Progress always goes to standard error."
)

COMMANDS: dict[str, tuple[str, tuple[type[groups.Settings], ...], str]] = {
    "decompose": (
        "SRC STORE",
        (groups.DecomposeSettings, groups.BatchSettings, _READ, _OUTPUT, _RESUMED_RUN),
        "Factor SRC with the STP-SVD, to a rank or to an error.",
    ),
    "compress": (
        "SRC STORE",
        (groups.CompressSettings, groups.BatchSettings, _READ, _OUTPUT, _RESUMED_RUN),
        "Store SRC in few bytes, at a promised quality or size.",
    ),
    "reconstruct": (
        "STORE OUT",
        (groups.ViewSettings, groups.FormatSettings, _OUTPUT, _RUN),
        "Write a store's pixels, in the format of OUT's suffix.",
    ),
    "restore": (
        "SRC OUT",
        (MaskSettings, RestoreSettings, groups.FormatSettings, _READ, _OUTPUT, groups.KeyedRunSettings),
        "Fill the holes of SRC, and on request replace outliers and remove noise.",
    ),
    "evaluate": (
        "SRC COPY",
        (groups.EvaluateSettings, _READ, _SOURCE_RUN),
        "Measure a store, or any image of the same shape, against its source.",
    ),
    "factors": (
        "STORE OUT",
        (groups.FactorsSettings, _OUTPUT, _RUN),
        "Write the paper's U, S and V to a .mat, a .npz or a Zarr group.",
    ),
    "ingest": ("SRC OUT.zarr", (_READ, _OUTPUT, _SOURCE_RUN), "Copy any input into chunked Zarr."),
    "view": ("STORE", (ViewerSettings, _READ), "Look at a store in the browser, and serve it as OME-Zarr."),
    "info": ("PATH", (_READ,), "Describe a source or a store."),
    "verify": (
        "STORE",
        (VerifySettings, _READ, _SOURCE_RUN),
        "Check every file of a store, and its promise against its source.",
    ),
    "sweep": ("CONFIG.yaml", (groups.SweepSettings, _RUN), "Run a grid of experiments, and write a report."),
    "compile": ("", (), "Compile every kernel ahead, for an image or a shared install."),
}


def _option(name: str, field: Any) -> click.Option:
    """Values stay text here, so that flags, keywords and YAML keys are all checked by the same code."""
    metavar = field.json_schema_extra["metavar"]
    kind: dict[str, Any] = {"metavar": metavar} if metavar else {"is_flag": True}
    shown = field.default is not None and metavar and field.default != ()
    text = field.description
    if shown:
        text += f" Default: {field.default}."
    return click.Option([f"--{name.replace('_', '-')}"], help=text, multiple=field.default == (), **kind)


def _call(name: str, places: list[str], /, as_json: bool, **values: Any) -> None:
    from stpdask.api.running.session import Caller, caller

    caller.set(Caller(processes=True, command_line=_command_line()))
    paths = [values.pop(place) for place in places]
    if paths and isinstance(paths[0], tuple):
        if len(paths[0]) > 1 and not values["each"]:
            raise click.UsageError(
                f"Got {len(paths[0])} sources. Add --each for a store each, or quote a glob to stack them.",
                click.get_current_context(),
            )
        paths[0] = paths[0] if len(paths[0]) > 1 else paths[0][0]
    given = {key: value for key, value in values.items() if value or value == ""}
    with redirect_stdout(sys.stderr):  # what a sweep's method prints must not mix with the result
        result = getattr(stpdask, name)(*paths, **given)
    if name == "view":
        with suppress(KeyboardInterrupt), result:  # a signal is how a server ends
            _print(name, result.info(), as_json)
            result.wait()
        return
    report = result if isinstance(result, Report) else result.info()
    if as_json or not values["quiet"] or name in ("evaluate", "info") or report.get("dry_run"):
        _print(name, report, as_json)
    if report.get("failed"):
        first = next(row["message"] for row in report["runs"] if row["status"] == "failed")
        raise stpdask.RunError(f"{report['failed']} of {len(report['runs'])} runs failed; the first: {first}")


def _command_line() -> str:
    """Write what the user typed so that a shell takes it from any folder."""
    from stpdask.base.files.locations import redact

    typed = shlex.join(["stpdask", *map(redact, sys.argv[1:])])
    try:
        return f"cd {shlex.quote(str(Path.cwd()))} && {typed}"
    except OSError:  # the folder was deleted
        return typed


def _print(name: str, report: Report, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(to_json_value(report), allow_nan=False))
    else:
        print_report(name, report)


def _command(name: str) -> click.Command:
    arguments, settings, summary = COMMANDS[name]
    places = [word.split(".")[0].lower() for word in arguments.split()]
    # With --each, the shell may have expanded a glob.
    counts = [-1 if groups.BatchSettings in settings else 1, 1]
    parameters: list[click.Parameter] = [
        click.Argument([place], metavar=word, nargs=count, required=True)
        for place, word, count in zip(places, arguments.split(), counts, strict=False)
    ]
    fields = {key: field for group in settings for key, field in group.model_fields.items()}
    fields.setdefault("quiet", _RUN.model_fields["quiet"])
    parameters += [_option(key, field) for key, field in fields.items()]
    parameters.append(click.Option(["--json", "as_json"], is_flag=True, help=_JSON_HELP))
    call = partial(_call, name, places)
    return Command(name, callback=call, params=parameters, help=summary, short_help=summary)


root = click.version_option(VERSION, prog_name="stpdask", message="%(prog)s %(version)s")(
    Group(
        "stpdask",
        commands=[_command(name) for name in COMMANDS],
        help="Factor and compress images and tensor stacks larger than memory with the STP-SVD.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
)
