"""Listening on the gRPC and HTTP addresses for as long as the replica runs."""

import asyncio
import logging
import signal
from contextlib import AsyncExitStack
from dataclasses import replace

import grpc
from aiohttp import web
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from nines_controller.api.services import OperatorService, SiteService
from nines_controller.api.web import web_app
from nines_controller.monitoring.certificate_expiry import Expiry
from nines_controller.replica import Replica
from nines_controller.store import Store
from nines_protos.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server
from nines_protos.v1.site_pb2_grpc import add_SiteServiceServicer_to_server
from nines_rpc.channels import SERVER_OPTIONS, listen
from nines_rpc.security import Security

__all__ = ["serve"]

log = logging.getLogger(__name__)

_SERVICES = ("nines.v1.OperatorService", "nines.v1.SiteService")
_MAX_CALLS = 4096


async def serve(
    replica: Replica,
    store: Store,
    expiry: Expiry,
    security: Security,
    grpc_addresses: list[str],
    http_address: str,
) -> None:
    replica.metrics.register(store)
    replica.metrics.register(expiry)
    replica.warning_sources += [lambda: store.warnings, lambda: expiry.warnings]
    security = replace(security, on_proof=expiry.note)
    checks = health.aio.HealthServicer()

    async def announce(leading: bool) -> None:
        answer = health_pb2.HealthCheckResponse
        for service in ("", *_SERVICES):
            await checks.set(service, answer.SERVING if leading else answer.NOT_SERVING)

    server = grpc.aio.server(options=SERVER_OPTIONS, maximum_concurrent_rpcs=_MAX_CALLS)
    add_SiteServiceServicer_to_server(SiteService(replica, security), server)
    add_OperatorServiceServicer_to_server(OperatorService(replica, security), server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    await announce(False)

    hangup = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)

    async def reload_on_hangup() -> None:
        while await hangup.wait():
            hangup.clear()
            await replica.reload()

    async with AsyncExitStack() as stack:
        for address in grpc_addresses:
            listen(server, address, security)
        await server.start()
        stack.push_async_callback(server.stop, 0.1)
        pages = web.AppRunner(web_app(replica), access_log=None, shutdown_timeout=0.1)
        await pages.setup()
        stack.push_async_callback(pages.cleanup)
        await _site(pages, http_address).start()
        log.info("gRPC on %s, HTTP on %s", ", ".join(grpc_addresses), http_address)
        for duty in (reload_on_hangup(), replica.watch_file(), store.watch(), expiry.watch()):
            stack.callback(asyncio.create_task(duty).cancel)
        await replica.run(announce)


def _site(pages: web.AppRunner, address: str) -> web.BaseSite:
    if address.startswith("unix:"):
        return web.UnixSite(pages, address.removeprefix("unix:"))
    host, _, port = address.rpartition(":")
    return web.TCPSite(pages, host.strip("[]"), int(port))
