"""One Dask graph per pass: the only place that schedules work."""
