"""Files that name other files: where those are, and whether they lie outside the source's own folder.

An HDF5 file may hold its pixels in external links, virtual datasets or external raw files, and a VRT in other
rasters. Whatever a link reaches lands in the store, so places outside the folder get a warning, or are
refused under --refuse-outside-links. The links of a source at a URL are never followed, and nor are those
that only describe the file.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from stpdask.base.errors import InputError
from stpdask.base.files.locations import redact
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.files import File
from stpdask.io.source import Caution

MAX_HOPS = 16
"""The most links in a row. More are taken for a loop."""


class Links:
    """The rules for the links of one source."""

    def __init__(self, source: File, settings: ReadSettings) -> None:
        self.source = source
        self._refuses_outside = bool(settings.refuse_outside_links)

    def is_outside(self, place: str) -> bool:
        """Return whether a place is outside the source's folder. One that is no absolute path always is."""
        if self.source.remote or not Path(place).is_absolute() or place.startswith("/vsi"):
            return True
        # The source may itself be a symbolic link, and then has two folders.
        source = Path(self.source.location)
        target = Path(os.path.realpath(place))
        folders = (source.parent.resolve(), source.resolve().parent)
        return not any(map(target.is_relative_to, folders))

    def admit(self, place: str) -> None:
        """Raise an error if the link to this place may not be followed."""
        if self.source.remote:
            raise InputError(
                f"{self.source.name} links to {redact(place)}, which is only followed from a file on disk; "
                "download both"
            )
        if self._refuses_outside and self.is_outside(place):
            raise InputError(
                f"{self.source.name} links to {redact(place)}, which is outside its folder, and "
                f"{Flag('refuse_outside_links', True)} is given"
            )

    def cautions(self, places: Iterable[str]) -> tuple[str, ...]:
        """Return the warning that names those of a local source's files that are outside."""
        if self.source.remote:
            return ()
        outside = [place for place in places if place != self.source.location and self.is_outside(place)]
        if not outside:
            return ()
        self.admit(outside[0])
        names = listed([redact(place) for place in outside])
        return (
            Caution(
                f"it reads from outside its own folder: {names}; {Flag('refuse_outside_links', True)} "
                "forbids that"
            ),
        )

    def missing(self, part: str, how: str = "is not there") -> InputError:
        """Return the error for a part that its library would read as zeros."""
        return InputError(f"{self.source.name}: its part {redact(part)} {how}; restore it, or mend the link")


def beside(holder: str, name: str) -> str:
    """Return the place of a file that `holder` names.

    A script that runs in the folder above writes 'scan/part' into 'scan/whole'. So a name may also start
    from the working folder, but only if it then leads into the holder's own.
    """
    folders = (Path(holder).parent, Path(holder).resolve().parent)
    places = [folder / name for folder in folders]
    if (from_here := Path(name).resolve()).is_relative_to(folders[1]):
        places.append(from_here)
    return str(next((place for place in places if place.exists()), places[0]))
