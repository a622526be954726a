"""The command line: flags, printing and exit status. It holds no logic, and `--help` imports none."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import suppress
from types import FrameType
from typing import NoReturn

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class _Stopped(KeyboardInterrupt):
    """A signal. It unwinds the command, which stops its workers and keeps its finished work."""


def _stop(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut the clean-up short; schedulers and impatient users both send several.
    for each in _SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    raise _Stopped(number)


def _fail(message: str, status: int) -> NoReturn:
    from stpdask.base.files.locations import redact
    from stpdask.base.progress import printable

    with suppress(OSError):
        print(f"stpdask: {printable(redact(message))}", file=sys.stderr)
    sys.exit(status)


def _warning_line(message: Warning | str, *place: object, **more: object) -> str:
    """Write a Python warning as the command's own, without the line of code that it came from."""
    return f"stpdask: warning: {message}\n"


def _drop_unwritten_lines() -> None:
    """Lines that a full log did not take would make Python end with status 120."""
    try:
        sys.stderr.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def _skip_last_collection() -> None:
    """It would walk every object of every library. HDF5, though, crashes at exit on some that are left."""
    if "h5py" not in sys.modules:
        gc.freeze()


def main() -> None:
    """Exit status: 0 for success, 2 for bad usage or input, 1 for a failed run, 128 + N after signal N."""
    for each in _SIGNALS:
        if each.name != "SIGHUP" or signal.getsignal(each) != signal.SIG_IGN:  # nohup has its way
            signal.signal(each, _stop)
    if not os.environ.get("STPDASK_DEBUG"):
        # Libraries log tracebacks for faults that the command survives, or reports in its own words.
        logging.disable(logging.WARNING)
        logging.getLogger().addHandler(logging.NullHandler())
        os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
        sys.unraisablehook = lambda unraisable: None
    atexit.register(_skip_last_collection)
    atexit.register(_drop_unwritten_lines)
    from stpdask.cluster.address_space import reserve_little

    reserve_little()
    import click

    from stpdask.base.errors import InputError, StpdaskError, cause_of
    from stpdask.base.messages import name_flags

    name_flags()
    warnings.formatwarning = _warning_line
    try:
        from stpdask.cli.commands import root

        with root.make_context("stpdask", sys.argv[1:] or ["--help"]) as context:
            root.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "stpdask"
        _fail(
            f"error: {error.format_message()} See '{command} --help'.",
            2,
        )
    except _Stopped as stop:
        name = signal.Signals(stop.args[0]).name
        resumes = sys.argv[1:2] in (["decompose"], ["compress"], ["sweep"])
        notes = [*getattr(stop, "__notes__", ()), *["run the same command again to continue"] * resumes]
        _fail("; ".join([f"stopped by {name}", *notes]), 128 + stop.args[0])
    except StpdaskError as error:
        _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        if os.environ.get("STPDASK_DEBUG"):
            raise
        _fail(f"unexpected {type(error).__name__}: {cause_of(error)} (STPDASK_DEBUG=1 shows where)", 1)
