"""Dask's dashboard, loaded when somebody opens it: most runs need not pay for importing Bokeh."""

from typing import Any


class _OnDemand:
    """A web application that handles nothing, and puts the dashboard behind itself on the first request."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> None:
        scheduler, self._scheduler = self._scheduler, None
        if scheduler is not None:
            from distributed.dashboard.scheduler import connect

            connect(scheduler.http_application, scheduler.http_server, scheduler)


def serve_on_demand(scheduler: Any) -> str:
    """For a scheduler in this process that was started with ``dashboard=False``. Returns the link."""
    scheduler.http_application.add_application(_OnDemand(scheduler))
    host = (
        scheduler.ip
        if scheduler.http_server.address in ("", "0.0.0.0", "::")
        else scheduler.http_server.address
    )
    return f"http://{host}:{scheduler.http_server.port}/status"
