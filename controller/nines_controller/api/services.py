"""The gRPC services: they check what arrives, and hand it to the controller."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from grpc import StatusCode

from nines import FlowKey, InputError, SolverError
from nines.admission import Refused
from nines_controller.controller import Controller, DeposedError
from nines_controller.intents.labels import OutOfLabelsError
from nines_controller.messages import message_of, request_of
from nines_controller.monitoring.flows import flows_of
from nines_controller.monitoring.status import request_status, requests_of, status_of
from nines_controller.replica import Replica
from nines_controller.rollout.sessions import Session
from nines_controller.store import StoreError
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.operator_pb2_grpc import OperatorServiceServicer
from nines_protos.v1.site_pb2 import SiteReport
from nines_protos.v1.site_pb2_grpc import SiteServiceServicer
from nines_rpc.security import OPERATOR, Identity, Security

__all__ = ["OperatorService", "SiteService"]

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]

_HELLO_SECONDS = 10.0
_MAX_DETAILS = 2000
_MAX_RATE = 1e15


class _Service:
    def __init__(self, replica: Replica, security: Security) -> None:
        self._replica, self._security = replica, security

    @asynccontextmanager
    async def _serving(
        self, context: Context, caller: Identity = OPERATOR
    ) -> AsyncIterator[Controller]:
        """The controller, for this caller and if this replica leads. Refusals become statuses."""
        if not self._security.permits(context, caller):
            holder = self._security.identify(context) or "nobody"
            log.warning("refused %s, who has the certificate of %s", context.peer(), holder)
            await context.abort(
                StatusCode.PERMISSION_DENIED,
                f"this needs the certificate of {caller}"[:_MAX_DETAILS],
            )
        if self._replica.controller is None:
            reasons = "; ".join(["this controller is not the leader", *self._replica.warnings])
            await context.abort(StatusCode.UNAVAILABLE, reasons[:_MAX_DETAILS])
        try:
            yield self._replica.controller
        except InputError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error)[:_MAX_DETAILS])
        except DeposedError:
            await context.abort(StatusCode.UNAVAILABLE, "this controller is no longer the leader")
        except StoreError as error:
            await context.abort(
                StatusCode.FAILED_PRECONDITION, f"the change was not stored: {error}"
            )
        except SolverError as error:
            await context.abort(StatusCode.INTERNAL, str(error))


class SiteService(_Service, SiteServiceServicer):
    async def Attach(
        self, request_iterator: AsyncIterator[SiteReport], context: Context
    ) -> AsyncIterator[Intent]:
        reports = aiter(request_iterator)
        site = await _hello(reports, context)
        async with self._serving(context, Identity("broker", site)) as controller:
            if not controller.knows(site):
                await context.abort(StatusCode.NOT_FOUND, f"the network has no site {site[:200]!r}")
            session = controller.sites.attach(site)
            listening = asyncio.create_task(_listen(controller, session, reports))
            log.info("the broker of %r attached", site)
            try:
                async for intent in session.outbox.drain():
                    yield intent
                if listening.done():
                    listening.result()
            finally:
                listening.cancel()
                controller.sites.detach(session)
                log.info("the broker of %r left", site)


async def _hello(reports: AsyncIterator[SiteReport], context: Context) -> str:
    try:
        async with asyncio.timeout(_HELLO_SECONDS):
            first = await anext(reports)
    except (StopAsyncIteration, TimeoutError):
        first = None
    if first is None or not first.HasField("hello"):
        await context.abort(StatusCode.INVALID_ARGUMENT, "a stream starts with hello")
    return first.hello.site


async def _listen(
    controller: Controller, session: Session, reports: AsyncIterator[SiteReport]
) -> None:
    try:
        async for report in reports:
            if report.HasField("hello"):
                raise InputError("a stream has one hello")
            if not math.isfinite(report.telemetry.time):
                raise InputError("the telemetry's time is not a number")
            controller.hear(session, report)
    finally:
        session.outbox.close()


class OperatorService(_Service, OperatorServiceServicer):
    async def GetStatus(self, request: api.GetStatusRequest, context: Context) -> api.Status:
        async with self._serving(context) as controller:
            return status_of(controller, await controller.rates(), self._replica.warnings)

    async def ListFlows(
        self, request: api.ListFlowsRequest, context: Context
    ) -> api.ListFlowsResponse:
        async with self._serving(context) as controller:
            if (response := controller.reactor.response) is None:
                return api.ListFlowsResponse()
            flows = await asyncio.to_thread(flows_of, response.allocation, await controller.rates())
            return api.ListFlowsResponse(flows=flows)

    async def SetDemands(
        self, request: api.SetDemandsRequest, context: Context
    ) -> api.SetDemandsResponse:
        async with self._serving(context) as controller:
            changes: dict[FlowKey, float | None] = {}
            for demand in request.demands:
                key = controller.network.flow_key(
                    demand.source, demand.target, traffic_class=demand.traffic_class
                )
                if not 0 <= demand.rate <= _MAX_RATE:
                    raise InputError(f"{key}: {demand.rate} is not a rate")
                changes[key] = demand.rate if demand.HasField("rate") else None
            await controller.carry_out(controller.set_demands(changes))
            return api.SetDemandsResponse()

    async def Drain(self, request: api.DrainRequest, context: Context) -> api.DrainResponse:
        async with self._serving(context) as controller:
            return await controller.carry_out(
                controller.drain(request.link, request.force, request.dry_run)
            )

    async def Undrain(self, request: api.UndrainRequest, context: Context) -> api.UndrainResponse:
        async with self._serving(context) as controller:
            return api.UndrainResponse(
                link=await controller.carry_out(controller.undrain(request.link))
            )

    async def Reload(self, request: api.ReloadRequest, context: Context) -> api.ReloadResponse:
        async with self._serving(context) as controller:
            return api.ReloadResponse(changed=await controller.carry_out(controller.reload()))

    async def GetReloadPreview(
        self, request: api.GetReloadPreviewRequest, context: Context
    ) -> api.ReloadPreview:
        async with self._serving(context) as controller:
            return await controller.carry_out(controller.preview_reload())

    async def SubmitRequest(self, request: api.BandwidthRequest, context: Context) -> api.Verdict:
        async with self._serving(context) as controller:
            try:
                decision = await controller.carry_out(controller.submit(request_of(request)))
            except OutOfLabelsError as error:
                return api.Verdict(cause="ids", reason=f"the requests' {error}")
            if not isinstance(decision, Refused):
                return api.Verdict(admitted=True, status=await _status(controller, request.name))
            rate, availability = decision.lower_rate, decision.lower_availability
            return api.Verdict(
                cause=decision.cause,
                reason=decision.reason,
                lower_rate=message_of(rate) if rate else None,
                lower_availability=message_of(availability) if availability else None,
            )

    async def ListRequests(
        self, request: api.ListRequestsRequest, context: Context
    ) -> api.ListRequestsResponse:
        async with self._serving(context) as controller:
            requests = requests_of(controller, await controller.rates())
            return api.ListRequestsResponse(requests=requests)

    async def CancelRequest(
        self, request: api.CancelRequestRequest, context: Context
    ) -> api.RequestStatus:
        async with self._serving(context) as controller:
            await controller.carry_out(controller.cancel(request.name))
            return await _status(controller, request.name)


async def _status(controller: Controller, name: str) -> api.RequestStatus:
    rates = await controller.rates()
    return request_status(controller, controller.requests.entry(name), rates)
