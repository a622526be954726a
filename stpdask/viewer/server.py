"""The HTTP server, on a thread of its own."""

import asyncio
import secrets
import socket
import threading
from concurrent.futures import Future

from tornado.httpserver import HTTPServer
from tornado.web import Application

from stpdask.viewer.editions import Editions
from stpdask.viewer.handler import ADDRESS, Handler
from stpdask.viewer.opening import Edition
from stpdask.viewer.routes import ROUTES


class Server:
    """Runs from its making until `stop`, which also closes the edition."""

    def __init__(self, listener: socket.socket, edition: Edition, origins: tuple[str, ...]) -> None:
        self.editions = Editions(edition)
        token = secrets.token_hex(16)
        self.url = f"http://{ADDRESS}:{listener.getsockname()[1]}/{token}/"
        self._settings = {"editions": self.editions, "token": token, "origins": origins}
        self._stopping: Future[None] = Future()
        self.thread = threading.Thread(
            target=asyncio.run, args=(self._serve(listener),), name="stpdask-viewer", daemon=True
        )
        self.thread.start()

    async def _serve(self, listener: socket.socket) -> None:
        application = Application(ROUTES, default_handler_class=Handler, log_function=lambda handler: None)
        application.settings.update(self._settings)
        server = HTTPServer(application, max_body_size=1)
        server.add_socket(listener)
        await asyncio.wrap_future(self._stopping)
        server.stop()
        await server.close_all_connections()

    def stop(self) -> None:
        self._stopping.set_result(None)
        self.thread.join()
        self.editions.close()
