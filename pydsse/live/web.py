"""The read-only HTTP interface: the page, the state as JSON, health and metrics."""

import asyncio
import ipaddress
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from pydsse.errors import InputError
from pydsse.live.monitoring import Vitals
from pydsse.live.settings import TOKEN_VARIABLE, ServeSettings
from pydsse.report.pages import live_page

MOST_CLIENTS, _IDLE_S, _SHORTEST_TOKEN = 100, 15.0, 16
_COOKIE = "pydsse_token"
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_POLICY = (
    "default-src 'none'; script-src 'nonce-{}'; style-src 'unsafe-inline'; connect-src 'self'; "
    "img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return host.lower() == "localhost" or bool((own := _as_address(host)) and own.is_loopback)


class Door:
    """Who may come in. Host is checked, as a page from elsewhere can point its own name here."""

    def __init__(self, host: str, settings: ServeSettings) -> None:
        self._token, self._is_open = settings.own_token, not is_loopback(host)
        if self._is_open and len(self._token or "") < _SHORTEST_TOKEN:
            raise InputError(
                f"--host {host} lets other machines in, and so needs a token of at least "
                f"{_SHORTEST_TOKEN} characters. Put one in the variable {TOKEN_VARIABLE}."
            )
        own = [host, socket.gethostname()] * self._is_open
        self._hosts = {name.lower() for name in (*settings.hosts, *own)}

    def _knows(self, header: str) -> bool:
        name = header.lower() if header.endswith("]") else header.lower().rsplit(":", 1)[0]
        return (
            is_loopback(name) or name in self._hosts or (self._is_open and bool(_as_address(name)))
        )

    def _has_token(self, given: str | None) -> bool:
        own = (given or "").encode(errors="replace")
        return not self._token or secrets.compare_digest(own, self._token.encode())

    @web.middleware
    async def __call__(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._knows(request.headers.get("Host", "")):
            raise web.HTTPForbidden(
                text="This host name is not known. Add it to hosts under [serve]."
            )
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        in_query = request.query.get("token")
        if not any(map(self._has_token, (bearer, in_query, request.cookies.get(_COOKIE)))):
            text = "Give the token as ?token=... or in the header Authorization: Bearer."
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
        response = await handler(request)
        response.headers.update(_HEADERS)
        if self._token and self._has_token(in_query):
            response.set_cookie(_COOKIE, self._token, httponly=True, samesite="Strict")
        return response


def _routes(vitals: Vitals) -> list[web.RouteDef]:
    """One request at a time is worked on, beside the loop that reads the frames."""
    view, turn = vitals.view, asyncio.Lock()

    async def in_turn(work: Callable[[], Any]) -> web.Response:
        async with turn:
            return await asyncio.to_thread(lambda: web.json_response(work()))

    async def page(request: web.Request) -> web.Response:
        nonce = secrets.token_urlsafe()
        text = await asyncio.to_thread(live_page, view.feeder, nonce)
        policy = {"Content-Security-Policy": _POLICY.format(nonce)}
        return web.Response(text=text, content_type="text/html", headers=policy)

    async def state(request: web.Request) -> web.Response:
        return await in_turn(view.state)

    async def news(request: web.Request) -> web.Response:
        if not (after := request.query.get("after", "0")).isdecimal() or len(after) > 15:
            raise web.HTTPBadRequest(text="after must be a whole number.")
        return await in_turn(lambda: view.news(int(after)) | {"health": vitals.health()})

    async def health(request: web.Request) -> web.Response:
        own = vitals.health()
        return web.json_response(own, status=503 if own["status"] == "failing" else 200)

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=vitals.metrics(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    handlers = {"/": page, "/api/state": state, "/api/news": news}
    return [
        web.get(*each) for each in (handlers | {"/healthz": health, "/metrics": metrics}).items()
    ]


async def _limit_clients(server: Any) -> None:
    """The oldest go, so that idle connections cannot keep others out."""
    while True:
        for connection in server.connections[:-MOST_CLIENTS]:
            connection.force_close()
        await asyncio.sleep(0.1)


def listening_socket(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another port."
        ) from None


@asynccontextmanager
async def serving(listener: socket.socket, door: Door, vitals: Vitals) -> AsyncIterator[None]:
    """No request is logged, as its address may hold the token."""
    app = web.Application(middlewares=[door.__call__], client_max_size=1_024)
    app.add_routes(_routes(vitals))
    runner = web.AppRunner(app, access_log=None, keepalive_timeout=_IDLE_S, shutdown_timeout=1)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    limiter = asyncio.create_task(_limit_clients(runner.server))
    try:
        yield
    finally:
        limiter.cancel()
        await runner.cleanup()
