"""What comes in a zip: NumPy's .npz, or a Zarr."""

import zipfile
from typing import Any

from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.npy import open_npz
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.stored import Box, Stored, Wrapper, truncated

_ZARR_KEYS = ("zarr.json", ".zarray", ".zgroup")


class _Zipped(Wrapper):
    def __init__(self, inner: Stored, settings: ReadSettings) -> None:
        super().__init__(inner)
        self.format = f"zipped {inner.format}"
        self._choice = settings.image_choice

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read(box)

    def fingerprint(self) -> str:
        return f"{stamp(self.locations)} {self._choice}"


def open_zip(file: File, settings: ReadSettings) -> Stored:
    try:
        with file.open() as handle, zipfile.ZipFile(handle) as archive:
            paths = [name.rpartition("/") for name in archive.namelist()]
            roots = [folder for folder, _, name in paths if name in _ZARR_KEYS]
            if not roots and any(name.endswith(".npy") for _, _, name in paths):
                return open_npz(file, archive, settings)
    except zipfile.BadZipFile as error:
        raise truncated(
            file.name, str(error).replace("File is not a zip file", "its index is missing")
        ) from None
    if not roots:
        raise InputError(f"{file.name} is a zip with neither a Zarr nor .npy files; unzip it first")
    root = min(roots, key=len)
    if root and not all(f"{other}/".startswith(f"{root}/") for other in roots):
        raise InputError(f"{file.name} is a zip of several Zarrs; unzip it first")
    import zarr
    from zarr.storage import ZipStore

    from stpdask.io.readers.zarr.opening import open_node
    from stpdask.io.readers.zarr.store import MendedStore

    store = MendedStore(ZipStore(file.on_disk("a zipped Zarr"), mode="r"))
    node = zarr.open(store, mode="r", path=root)
    return _Zipped(open_node(node, file.location, file.name, settings), settings)
