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
from nines.cli.shell import warn
from nines_controller.settings import ETCD_LEASE_SECONDS
from nines_protos.v1.operator_pb2 import GetStatusRequest
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_rpc.channels import CHANNEL_OPTIONS, channel_options, checked_address
from nines_rpc.handshake import diagnose
from nines_rpc.security import CONTROLLER, Security

__all__ = ["Client"]

Reply = TypeVar("Reply")

_PATIENCE_SECONDS = 6.0
_ELECTION_SECONDS = 2.0 * ETCD_LEASE_SECONDS
"""More patience, if a standby answers."""
_STANDBY = "not the leader"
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
        self._check_certificate()
        since, lost_leaders = time.monotonic(), 0
        reasons: dict[str, str] = {}

        def has_patience() -> bool:
            extra = _ELECTION_SECONDS * (_STANDBY in reasons.values())
            return time.monotonic() < since + _PATIENCE_SECONDS + extra

        with ExitStack() as stack:
            channels = {
                address: stack.enter_context(self._channel(address)) for address in self._addresses
            }
            while has_patience() and lost_leaders <= _RETRIES:
                for address, channel in channels.items():
                    if reason := _why_not(channel):
                        reasons[address] = reason
                        continue
                    try:
                        return method(OperatorServiceStub(channel))(request, timeout=_CALL_SECONDS)
                    except grpc.RpcError as error:
                        reasons[address] = _unless_final(error)
                        since = time.monotonic()
                        lost_leaders += 1
                time.sleep(0.1)
            for address, reason in reasons.items():
                if reason == _STANDBY:
                    reasons[address] = _ask_standby(channels[address])
                else:
                    reasons[address] = diagnose(address, self._security.tls, CONTROLLER) or reason
        said = "; ".join(f"{address}: {reason}" for address, reason in reasons.items())
        sys.exit(f"error: no controller answered ({said})")

    def _check_certificate(self) -> None:
        try:
            found = [self._security.files_for(address) for address in self._addresses]
        except OSError as error:
            raise InputError(str(error)) from None
        if files := next(filter(None, found), None):
            if fault := files.current.fault:
                raise InputError(fault)
            for warning in files.warnings:
                warn(warning)

    def _channel(self, address: str) -> grpc.Channel:
        if credentials := self._security.channel_credentials(address):
            return grpc.secure_channel(address, credentials, channel_options(CONTROLLER))
        return grpc.insecure_channel(address, CHANNEL_OPTIONS)


def _why_not(channel: grpc.Channel) -> str | None:
    """A quick look first, because a paused replica would leave the real call hanging."""
    try:
        request = health_pb2.HealthCheckRequest()
        answer = health_pb2_grpc.HealthStub(channel).Check(request, timeout=_CHECK_SECONDS)
    except grpc.RpcError as error:
        return error.details()
    return None if answer.status == answer.SERVING else _STANDBY


def _ask_standby(channel: grpc.Channel) -> str:
    """Its refusal says why it cannot be elected, if it knows."""
    try:
        OperatorServiceStub(channel).GetStatus(GetStatusRequest(), timeout=_CHECK_SECONDS)
    except grpc.RpcError as error:
        return error.details() or _STANDBY
    return "it has only just become the leader"


def _unless_final(error: grpc.RpcError) -> str:
    details = error.details() or error.code().name
    if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
        raise InputError(*details.split("\n"))
    if error.code() != grpc.StatusCode.UNAVAILABLE:
        sys.exit(f"error: {details}")
    return details
