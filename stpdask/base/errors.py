"""The errors that users see. Each message is one line: what was found, where, and what to do."""

import inspect
import re
import warnings
from importlib import import_module
from types import ModuleType

from stpdask.base.messages import Message


class StpdaskError(Exception):
    """Base of every error that stpdask raises on purpose."""

    def __init__(self, *pieces: object) -> None:
        """The pieces are joined into one `Message`, which is `args[0]`."""
        self._message = Message(*(piece if isinstance(piece, str) else str(piece) for piece in pieces))
        super().__init__(self._message)

    def __str__(self) -> str:
        # A name in a damaged file may hold anything.
        return re.sub(r"[\x00-\x1f\x7f]", lambda found: ascii(found[0])[1:-1], self._message.for_caller())


class InputError(StpdaskError, ValueError):
    """A setting, an input or a store cannot be used. Commands exit with status 2."""


class NoImageError(InputError):
    """A sound file holds nothing with rows and columns."""


class RunError(StpdaskError, RuntimeError):
    """The work began and could not finish: a full disk, a lost cluster. Commands exit with status 1."""


class WorkerKilledError(RunError):
    """A task died with each worker that tried it."""


class StpdaskWarning(UserWarning):
    """The call succeeds, but its result may harm the data or lacks something that the input had."""

    def __str__(self) -> str:
        return Message(*(text for text in self.args if isinstance(text, str))).for_caller()


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}: install stpdask's '{extra}' extra, as in pip install '.[{extra}]'"
        ) from error


def cause_of(error: BaseException) -> str:
    """Another library's error as a few words on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    if type(error).__name__ == "NoCredentialsError":
        text += "; set AWS_PROFILE, or FSSPEC_S3_ANON=true for a public bucket"
    return " ".join(text.split()) or type(error).__name__


def warn_caller(message: str) -> None:
    """Issue a `StpdaskWarning` at the line that called stpdask, however deep in it this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("stpdask."):
        frame, level = frame.f_back, level + 1
    warnings.warn(Message(message), StpdaskWarning, stacklevel=level)
