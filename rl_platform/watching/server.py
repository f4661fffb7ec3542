"""Serving a sweep's live page: `python -m rl_platform.watching.server DIR SOCKET`."""

import hmac
import socket
import sys
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from cluster.dashboard import Dashboard, access_folder
from envs.errors import InputError
from rl_platform.watching.hosting import page_folder
from rl_platform.watching.page import LivePage
from rl_platform.watching.watcher import pause_after

#: A tab in the background asks once a minute, and should still learn how the sweep ended.
LINGER_SECONDS = 70
UNVISITED_SECONDS = 12 * 3600


class PageServer(ThreadingHTTPServer):
    """Serves on a socket that is already listening."""

    def __init__(self, sweep: Path, listener: socket.socket) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self._sweep = listener, sweep
        self.page, self.page_lock = LivePage(sweep), threading.Lock()
        self.token = (page_folder(sweep) / "token").read_text()
        self.visited_at: float | None = None

    def admits(self, authorization: str) -> bool:
        """Ray's token opens the page too, so that a user has one to paste."""
        tokens = [self.token]
        with suppress(OSError):
            if ray := Dashboard.load(access_folder(self._sweep)):
                tokens.append(Path(ray.token).read_text().strip())
        given = authorization.encode()
        return any(hmac.compare_digest(given, f"Bearer {t}".encode()) for t in tokens if t)

    def serve_while_needed(self) -> None:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        started = time.monotonic()
        while True:
            with self.page_lock:
                began = time.process_time()
                active = self.page.watcher.glance().active
                pause = 2 * pause_after(time.process_time() - began)
            unvisited = time.monotonic() - (self.visited_at or started)
            patience = UNVISITED_SECONDS if active else LINGER_SECONDS if self.visited_at else 0
            if unvisited > patience:
                return
            time.sleep(pause)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def do_GET(self) -> None:
        server = self.server
        if self.path.partition("?")[0] != "/":
            self._answer(HTTPStatus.NOT_FOUND, "The page is at /.", "text/plain")
        elif not server.admits(self.headers.get("Authorization", "")):
            challenge = {"WWW-Authenticate": "Bearer"}
            self._answer(HTTPStatus.UNAUTHORIZED, server.page.sign_in(), **challenge)
        else:
            server.visited_at = time.monotonic()
            try:
                with server.page_lock:
                    html = server.page.html()
            except (InputError, OSError) as error:
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, str(error), "text/plain")
            else:
                # Ray's token changes when the job requeues, and this one does not.
                self._answer(HTTPStatus.OK, html, **{"Page-Token": server.token})

    def _answer(self, status: HTTPStatus, text: str, kind: str = "text/html", **more: str) -> None:
        body = text.encode(errors="replace")
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Content-Security-Policy": self.server.page.policy,
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
        }
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in (headers | more).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """A line every two seconds would only fill the log."""


def main() -> None:
    sweep = Path(sys.argv[1])
    try:
        PageServer(sweep, socket.socket(fileno=int(sys.argv[2]))).serve_while_needed()
    finally:
        (page_folder(sweep) / "token").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
