"""The addresses that the controller answers over HTTP."""

import asyncio
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from nines_controller.api.web.feed import Feed
from nines_controller.replica import Replica

__all__ = ["web_app"]

_STATIC = Path(__file__).with_name("static")
# Browsers refuse a module of the wrong type, and the system's own table differs between machines.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def web_app(replica: Replica) -> web.Application:
    feed = Feed(replica)

    async def state(request: web.Request) -> web.Response:
        return web.json_response(body=await feed.state())

    async def drawing(request: web.Request) -> web.Response:
        return web.json_response(feed.drawing._asdict())

    async def metrics(request: web.Request) -> web.Response:
        body = await asyncio.to_thread(replica.metrics.render, await replica.snapshot())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def alive(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        if replica.ready:
            return web.Response(text="ok\n")
        reason = "no plan yet" if replica.controller else "not the leader"
        return web.Response(status=503, text="; ".join([reason, *replica.warnings]) + "\n")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    files = [path for path in _STATIC.iterdir() if path.suffix in _TYPES]
    app = web.Application()
    app.on_response_prepare.append(add_headers)
    app.add_routes(
        [
            web.get("/", _file(_STATIC / "index.html")),
            *(web.get(f"/static/{path.name}", _file(path)) for path in files),
            web.get("/state.json", state),
            web.get("/map.json", drawing),
            web.get("/metrics", metrics),
            web.get("/healthz", alive),
            web.get("/readyz", ready),
        ]
    )
    return app


def _file(path: Path) -> Handler:
    text = path.read_text(encoding="utf-8")

    async def handler(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=_TYPES[path.suffix])

    return handler
