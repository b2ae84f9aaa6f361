"""The HTTP server. Only a page that it served itself, to someone who has its address, gets an answer."""

from __future__ import annotations

import re
import secrets
import socket
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

import msgspec
from bokeh.settings import settings

from testbed.dashboard.live import LiveRun
from testbed.dashboard.remote import Order, Remote
from testbed.dashboard.state import Focus, setup, state
from testbed.errors import InputError, RunError

_STATIC = Path(__file__).with_name("static")
_FILES = {
    "": (_STATIC / "index.html", "text/html"),
    "dashboard.js": (_STATIC / "dashboard.js", "text/javascript"),
    "dashboard.css": (_STATIC / "dashboard.css", "text/css"),
    "page.css": (Path(__file__).parents[1] / "reports" / "page.css", "text/css"),
    "bokeh.js": (settings.bokehjs_path() / "js" / "bokeh.min.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# A site that points its own name at 127.0.0.1 still sends that name. Any port will do, for an SSH tunnel.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_MOST_BODY_BYTES = 1024
_JSON = "application/json"


class Server(ThreadingHTTPServer):
    """A thread for each request, so that a stalled browser holds up no other."""

    def __init__(self, listener: socket.socket, token: str, live: LiveRun, remote: Remote) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.prefix, self.live, self.remote = f"/{token}/", live, remote
        self.told_of_end = threading.Event()

    def say_farewell(self, patience_s: float) -> None:
        """Mark the run as ended, and let an open page learn of it."""
        self.remote.end()
        if self.live.is_watched:
            self.told_of_end.wait(patience_s)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of a browser that went away."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        if (target := self._target()) is None:
            return
        name, _, query = target.partition("?")
        if name in _FILES:
            path, kind = _FILES[name]
            self._reply(HTTPStatus.OK, path.read_bytes(), kind)
        elif name == "setup":
            self._reply(HTTPStatus.OK, msgspec.json.encode(setup(self.server.live.run)), _JSON)
        elif name == "state":
            self._send_state(query)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page.")

    def do_POST(self) -> None:
        if (target := self._target()) is None:
            return
        length = self.headers.get("Content-Length", "")
        if target != "command":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page.")
        elif self.headers.get_content_type() != _JSON:  # which no form can send
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send a command as {_JSON}.")
        elif not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > _MOST_BODY_BYTES:
            self._refuse(HTTPStatus.BAD_REQUEST, f"give a Content-Length of at most {_MOST_BODY_BYTES}.")
        else:
            self._send_order(self.rfile.read(int(length)))

    def _target(self) -> str | None:
        """Return what follows the token in the path, or else refuse the request."""
        host, prefix = self.headers.get("Host", ""), self.server.prefix
        if (
            _LOOPBACK_HOST.fullmatch(host)
            and self.headers.get("Origin") in (None, f"http://{host}")
            and secrets.compare_digest(self.path[: len(prefix)].encode(), prefix.encode())
        ):
            return self.path[len(prefix) :]
        self._refuse(HTTPStatus.FORBIDDEN, "open the whole address that `viewcast run` printed.")
        return None

    def _send_state(self, query: str) -> None:
        try:
            focus = msgspec.convert(
                {key: got[-1] for key, got in parse_qs(query).items()}, Focus, strict=False
            )
            found = state(self.server.live, self.server.remote, focus)
        except msgspec.ValidationError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except InputError as error:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        else:
            self._reply(HTTPStatus.OK, msgspec.json.encode(found), _JSON)
            if found["status"] == "ended":
                self.server.told_of_end.set()

    def _send_order(self, body: bytes) -> None:
        try:
            self.server.remote.send(msgspec.json.decode(body, type=Order))
        except (ValueError, msgspec.DecodeError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except RunError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        else:
            self._reply(HTTPStatus.OK, msgspec.json.encode({"status": self.server.remote.status}), _JSON)

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._reply(status, f"Refused: {reason}".encode(errors="replace"), "text/plain")

    def _reply(self, status: HTTPStatus, body: bytes, kind: str) -> None:
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the token, and a line a second, out of the run's terminal."""
