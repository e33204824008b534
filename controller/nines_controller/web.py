"""The HTTP side: metrics and health. Nothing here changes anything."""

import asyncio

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from nines_controller.replica import Replica

__all__ = ["web_app"]


def web_app(replica: Replica) -> web.Application:
    async def metrics(request: web.Request) -> web.Response:
        body = await asyncio.to_thread(replica.metrics.render, await replica.snapshot())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def alive(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        if replica.ready:
            return web.Response(text="ok\n")
        reason = "no plan yet" if replica.controller else "not the leader"
        return web.Response(status=503, text=f"{reason}\n")

    app = web.Application()
    app.add_routes(
        [web.get("/metrics", metrics), web.get("/healthz", alive), web.get("/readyz", ready)]
    )
    return app
