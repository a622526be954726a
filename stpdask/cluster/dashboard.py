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
    """Give a dashboard to a scheduler of this process that has ``dashboard=False``, and return its link."""
    scheduler.http_application.add_application(_OnDemand(scheduler))
    host = scheduler.http_server.address
    if host in ("", "0.0.0.0", "::"):  # it listens on every interface
        host = scheduler.ip
    return f"http://{host}:{scheduler.http_server.port}/status"
