"""The web server. It only answers GET, and browsers poll it, so none of them can hold up another."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.resources import files
from ipaddress import ip_address

from aiohttp import web
from aiohttp.http import HttpProcessingError

from rotorwatch.runtime.transport.addresses import binding
from rotorwatch.views.live.snapshots import Snapshots

MOST_CONNECTIONS, IDLE_S, SWEEP_S = 200, 60.0, 0.25
CHUNK_BYTES = 1 << 16
HEADERS = {
    # Plotly writes styles of its own.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_FILES = {
    "/": (__package__, "index.html", "text/html"),
    "/live.css": (__package__, "live.css", "text/css"),
    "/live.js": (__package__, "live.js", "text/javascript"),
    "/plots.js": (__package__, "plots.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}
_FOREIGN = b"This page is served to its own host only. Open it as localhost, or give --web another address.\n"

# aiohttp would log a traceback for each request that is not HTTP.
_log = logging.getLogger("rotorwatch.web")
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


class _Pages:
    def __init__(self, snapshots: Snapshots, host: str) -> None:
        self._snapshots, self._host = snapshots, host.lower()
        self._files = {path: (files(at).joinpath(name).read_bytes(), kind) for path, (at, name, kind) in _FILES.items()}
        self.only_local = True
        self.active_at: dict[object, float] = {}  # by connection

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        status, body, kind = self._choose(request)
        headers = HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        response = web.StreamResponse(
            status=status, headers=headers | ({"Allow": "GET, HEAD"} if status == 405 else {})
        )
        with suppress(ConnectionError):
            await response.prepare(request)
            # In pieces, so that a browser that stops reading has only one of them copied for it.
            for start in range(0, 0 if request.method == "HEAD" else len(body), CHUNK_BYTES):
                self.active_at[request.protocol] = time.monotonic()
                await response.write(body[start : start + CHUNK_BYTES])
        return response

    def _choose(self, request: web.BaseRequest) -> tuple[int, bytes, str]:
        # Another site's script could otherwise read the page, by pointing its own name at this host.
        host = re.sub(r":\d*$", "", request.headers.get("Host", "")).strip("[]").lower()
        if self.only_local and host != self._host and not is_loopback(host):
            return 403, _FOREIGN, "text/plain"
        if request.method not in ("GET", "HEAD"):
            return 405, b"This page is read-only.\n", "text/plain"
        if request.path == "/view.json":
            return 200, self._snapshots.get(request.query.get("unit")), "application/json"
        if request.path in self._files:
            return 200, *self._files[request.path]
        return 404, b"There is no such page; try /\n", "text/plain"

    async def hang_up_on_the_idle(self, server: web.Server) -> None:
        while True:
            await asyncio.sleep(SWEEP_S)
            now, connections = time.monotonic(), server.connections
            self.active_at = {each: self.active_at.get(each, now) for each in connections}
            for place, each in enumerate(sorted(connections, key=self.active_at.__getitem__, reverse=True)):
                if each.transport and (place >= MOST_CONNECTIONS or now - self.active_at[each] > IDLE_S):
                    each.transport.abort()


@asynccontextmanager
async def serving(snapshots: Snapshots, host: str, port: int) -> AsyncIterator[bool]:
    """Gives whether only this host can reach the page."""
    pages = _Pages(snapshots, host)
    server = web.Server(pages.answer, access_log=None, logger=_log)
    runner = web.ServerRunner(server, shutdown_timeout=0.2)
    await runner.setup()
    sweeping = asyncio.create_task(pages.hang_up_on_the_idle(server))
    try:
        with binding(f"--web {host}:{port}"):
            await web.TCPSite(runner, host, port).start()
        pages.only_local = all(is_loopback(address[0]) for address in runner.addresses)
        yield pages.only_local
    finally:
        sweeping.cancel()
        await runner.cleanup()
