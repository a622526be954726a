"""What every answer has in common: who may ask, the headers, byte ranges and errors."""

import asyncio
import json
import re
import secrets
from typing import Any

from tornado.web import HTTPError, RequestHandler

from stpdask.base.errors import StpdaskError, cause_of
from stpdask.base.files.locations import redact

ADDRESS = "127.0.0.1"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
"""The hosts that a request may name. Any port will do, since a tunnel may have its own.

Another name is a site that has pointed itself at us, by DNS rebinding.
"""
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})")


class Refusal(HTTPError):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(status)
        self.text = text


class Handler(RequestHandler):
    """Answers 404. A route is a subclass with its own `answer`."""

    shared = False
    """Whether the origins of ``--allow-origin`` may read it."""
    _answering: "asyncio.Task[Any] | None" = None

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)
        # On errors too: a Zarr client must be able to see that a key is missing.
        if self.shared and (origin := self.request.headers.get("Origin")) in self.settings["origins"]:
            self.set_header("Access-Control-Allow-Origin", str(origin))
            self.set_header("Access-Control-Expose-Headers", "Content-Range")

    def prepare(self) -> None:
        """Refuse a request that names another host, lacks the token, or comes from another site."""
        host = self.request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host):
            raise Refusal(403, f"ask for {ADDRESS} or localhost, through an SSH tunnel if need be")
        token = self.request.path.lstrip("/").partition("/")[0]
        if not secrets.compare_digest(token.encode(errors="replace"), self.settings["token"].encode()):
            raise Refusal(403, "use the whole link that stpdask view printed; each start makes a new one")
        allowed = [None, f"http://{host}"]
        if self.shared:
            allowed += self.settings["origins"]
        if self.request.headers.get("Origin") not in allowed:
            raise Refusal(403, "other sites may read only the OME-Zarr, and only with --allow-origin")

    async def get(self, *words: str) -> None:
        self._answering = asyncio.current_task()
        try:
            await self.answer(*words)
        except asyncio.CancelledError:
            self.set_status(503)  # never an empty success, should anybody still be listening
        except HTTPError:
            raise
        except Exception as error:
            # Never 404, which a Zarr client would take for a chunk of fill values.
            text = str(error) if isinstance(error, StpdaskError) else cause_of(error)
            raise Refusal(500, redact(text)) from None
        finally:
            self._answering = None

    head = get

    async def answer(self, *words: str) -> None:
        raise Refusal(404, "not found")

    def on_connection_close(self) -> None:
        if self._answering:
            self._answering.cancel()

    def compute_etag(self) -> None:
        return None

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", (None, None))[1]
        text = error.text if isinstance(error, Refusal) else self._reason
        self.send(text.encode(errors="replace"), "text/plain")

    def send(self, body: bytes, kind: str = "application/octet-stream") -> None:
        if kind.startswith("text"):
            kind += "; charset=utf-8"
        self.set_header("Content-Type", kind)
        # Some Zarr clients read only the rows of a chunk that they need, and insist on ranges.
        self.set_header("Accept-Ranges", "bytes")
        asked = _RANGE.fullmatch(self.request.headers.get("Range", ""))
        if asked and any(asked.groups()) and self.get_status() == 200:
            body = self._cut_to_range(body, *asked.groups())
        self.write(body)

    def _cut_to_range(self, body: bytes, first: str, last: str) -> bytes:
        """Return what ``Range: bytes=first-last`` asks for, and set the status and header that go with it."""
        size = len(body)
        if not first:  # `last` then counts bytes from the end
            start, stop = max(size - int(last), 0), size
        elif not last:
            start, stop = int(first), size
        else:
            start, stop = int(first), int(last) + 1
        part = body[start:stop]
        if part:
            self.set_status(206)
            self.set_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{size}")
        else:
            self.set_status(416)
            self.set_header("Content-Range", f"bytes */{size}")
        return part

    def send_json(self, value: Any) -> None:
        self.send(json.dumps(value, allow_nan=False).encode(), "application/json")
