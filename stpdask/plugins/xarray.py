"""xarray's engine "stpdask". xarray imports this module whenever it opens any file."""

import os
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint


class Engine(BackendEntrypoint):
    """Gives the dimensions, coordinates and attributes of a NetCDF output.

    The variable has the name that it had in the source, or 'image'. ``mask_and_scale=False`` gives the stored
    numbers, and ``storage_options`` has the file system's settings for a URL.
    """

    description = "Open a store of stpdask compress or decompose, lazily"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = str(filename_or_obj).partition("?")[0].rstrip("/")
        return path.removesuffix(".zip").endswith(".stp.zarr")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        mask_and_scale: bool = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: Any = True,
        concat_characters: bool = True,
        use_cftime: bool | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Dataset:
        from stpdask.api.results.datasets import dataset_of
        from stpdask.api.results.opening import model_of
        from stpdask.store.opening import open_model

        model = open_model(filename_or_obj, storage_options) if storage_options else model_of(filename_or_obj)
        return dataset_of(
            model,
            drop_variables=drop_variables,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_timedelta=decode_timedelta,
            decode_coords=decode_coords,
            concat_characters=concat_characters,
            use_cftime=use_cftime,
        )
