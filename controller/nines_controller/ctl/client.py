"""Calling whichever replica leads."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

import grpc
from google.protobuf.message import Message
from grpc_health.v1 import health_pb2, health_pb2_grpc

from nines import InputError
from nines_protos.channels import CHANNEL_OPTIONS, channel_options, checked_address
from nines_protos.security import CONTROLLER, Security
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub

__all__ = ["Client"]

Reply = TypeVar("Reply")

_PATIENCE_SECONDS = 6.0
"""Long enough for an election."""
_RETRIES = 3
_CHECK_SECONDS = 1.5
_CALL_SECONDS = 1800.0


class Client:
    def __init__(self, addresses: list[str], security: Security) -> None:
        self._security = security
        try:
            self._addresses = [checked_address(address) for address in addresses]
        except ValueError as error:
            raise InputError(f"--controller: {error}") from None

    def call(
        self, method: Callable[[OperatorServiceStub], Callable[..., Reply]], request: Message
    ) -> Reply:
        """Every call is safe to repeat, so one that loses its leader is made again at the next."""
        deadline, reasons = time.monotonic() + _PATIENCE_SECONDS, {}
        lost_leaders = 0
        with ExitStack() as stack:
            channels = {
                address: stack.enter_context(self._channel(address)) for address in self._addresses
            }
            while time.monotonic() < deadline and lost_leaders <= _RETRIES:
                for address, channel in channels.items():
                    if reason := _why_not(channel):
                        reasons[address] = reason
                        continue
                    try:
                        return method(OperatorServiceStub(channel))(request, timeout=_CALL_SECONDS)
                    except grpc.RpcError as error:
                        reasons[address] = _unless_final(error)
                        deadline = time.monotonic() + _PATIENCE_SECONDS
                        lost_leaders += 1
                time.sleep(0.1)
        said = "; ".join(f"{address}: {reason}" for address, reason in reasons.items())
        sys.exit(f"error: no controller answered ({said})")

    def _channel(self, address: str) -> grpc.Channel:
        try:
            credentials = self._security.channel_credentials(address)
        except OSError as error:
            raise InputError(str(error)) from None
        if credentials:
            return grpc.secure_channel(address, credentials, channel_options(CONTROLLER))
        return grpc.insecure_channel(address, CHANNEL_OPTIONS)


def _why_not(channel: grpc.Channel) -> str | None:
    """A quick look first, because a paused replica would leave the real call hanging."""
    try:
        request = health_pb2.HealthCheckRequest()
        answer = health_pb2_grpc.HealthStub(channel).Check(request, timeout=_CHECK_SECONDS)
    except grpc.RpcError as error:
        return error.details()
    return None if answer.status == answer.SERVING else "not the leader"


def _unless_final(error: grpc.RpcError) -> str:
    details = error.details() or error.code().name
    if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
        raise InputError(*details.split("\n"))
    if error.code() != grpc.StatusCode.UNAVAILABLE:
        sys.exit(f"error: {details}")
    return details
