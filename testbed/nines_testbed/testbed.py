"""A whole Nines deployment on an emulated WAN, and ways to wait for it to do its job.

with Testbed.start(network, "flexile", "mine") as testbed:
    milliseconds = testbed.time_failure(["A-B"]).total
"""

import socket
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Literal, Self

import grpc

from nines import Network, save_network
from nines_protos.v1.operator_pb2 import GetStatusRequest, Status
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_rpc.channels import CHANNEL_OPTIONS
from nines_testbed.emulation.daemons import Daemons
from nines_testbed.emulation.layout import lay_out
from nines_testbed.emulation.wan import Wan
from nines_testbed.errors import EmulationError
from nines_testbed.reaction import ReactionTime, reaction_time

__all__ = ["NETWORK_FILE", "Encapsulation", "Testbed", "free_address"]

Encapsulation = Literal["mpls", "vxlan"]

NETWORK_FILE = "network.json"

_PLANNING_SECONDS = 900
_QUIET_SECONDS = 0.25


class Testbed:
    def __init__(
        self, wan: Wan, daemons: Daemons, channels: Sequence[grpc.Channel], http: str
    ) -> None:
        self.wan = wan
        self.daemons = daemons
        self.http = http
        self.network_file = wan.folder / NETWORK_FILE
        self.down: frozenset[str] = frozenset()
        """The links that have been cut through this object, and not brought back."""
        self.leader = daemons.controllers[0]
        """The controller that last answered."""
        self._stubs = dict(
            zip(daemons.controllers, map(OperatorServiceStub, channels), strict=True)
        )
        self._controller_flags: list[str] = []

    @classmethod
    @contextmanager
    def start(
        cls,
        network: Network,
        scheme: str,
        name: str,
        *,
        http: str | None = None,
        userspace: bool = False,
        encapsulation: Encapsulation = "mpls",
        controller_flags: Sequence[str] = (),
        etcd: str | None = None,
    ) -> Iterator[Self]:
        """Enters once the plan is in force at every site. Rates are used as they are.

        With the URL of an `etcd`, a second controller stands by.
        """
        with ExitStack() as stack:
            layout = lay_out(network, vxlan=encapsulation == "vxlan")
            wan = stack.enter_context(Wan.build(layout, name, userspace))
            daemons = Daemons(wan, replicas=2 if etcd else 1)
            channels = [
                stack.enter_context(grpc.insecure_channel(daemons.address(each), CHANNEL_OPTIONS))
                for each in daemons.controllers
            ]
            testbed = cls(wan, daemons, channels, http or free_address())
            if encapsulation != "mpls":
                testbed._controller_flags.append(f"--encapsulation={encapsulation}")
            if etcd:
                prefix = f"/nines-testbed/{name}/{time.time_ns()}"
                testbed._controller_flags += [f"--etcd={etcd}", f"--etcd-prefix={prefix}"]
            testbed._controller_flags += controller_flags
            save_network(network, testbed.network_file)
            testbed._start_controllers(scheme)
            for site in layout.stations:
                daemons.start_broker(site)
            if etcd:
                daemons.wait_for("an election", testbed.status)
            # Probing a switch that has no rules yet would find a dead link.
            testbed.settle("the first plan", agents=0, seconds=_PLANNING_SECONDS)
            for site in layout.stations:
                daemons.start_agent(site)
            testbed.settle("the agents")
            yield testbed

    @property
    def operator(self) -> OperatorServiceStub:
        return self._stubs[self.leader]

    def change_scheme(self, scheme: str) -> None:
        """Replace the controller. Switches and hosts carry on meanwhile."""
        for name in self.daemons.controllers:
            self.daemons.stop(name)
        self._start_controllers(scheme)
        self.settle(f"{scheme}'s plan", seconds=_PLANNING_SECONDS)

    def status(self) -> Status | None:
        """None while no controller answers."""
        for name in sorted(self._stubs, key=lambda name: name != self.leader):
            if name in self.daemons.running and name not in self.daemons.paused:
                with suppress(grpc.RpcError):
                    status = self._stubs[name].GetStatus(GetStatusRequest(), timeout=10)
                    self.leader = name
                    return status
        return None

    def set_down(self, links: Collection[str], *, silent: bool = False) -> None:
        """Have just these links down, without waiting for the controller."""
        before, self.down = self.down, frozenset(links)
        # In this order the failure cuts short the slow, careful answer to the repair.
        if before - self.down:
            self.wan.restore(before - self.down)
        if self.down - before:
            self.wan.fail(self.down - before, silent)

    def time_failure(self, links: Collection[str], *, silent: bool = False) -> ReactionTime:
        """Cut links, wait for the answer to be in force everywhere, and say how long that took."""
        cut_at = time.time()
        self.set_down(self.down | set(links), silent=silent)
        # Asking the controller how it is doing would slow down what is being timed.
        time.sleep(_QUIET_SECONDS)
        status = self.settle(f"the answer to losing {', '.join(links)}")
        if timing := reaction_time(status.reactions, self.down, cut_at):
            return timing
        raise EmulationError(f"the controller recorded no reaction to losing {', '.join(links)}")

    def restore(self, links: Collection[str]) -> None:
        """Bring links back, and wait for the answer to be in force everywhere."""
        self.down -= set(links)
        self.wan.restore(links)
        self.settle(f"the return of {', '.join(links) or 'no link'}")

    def settle(self, what: str, *, agents: int = 1, seconds: float = 60) -> Status:
        """Wait until every site has the controller's answer to just the links in `down`, and at
        least this many `agents`. If that takes over `seconds`, the error says `what` was awaited.
        """
        latest: Status | None = None

        def settled() -> Status | None:
            nonlocal latest
            latest = self.status()
            if latest and latest.error and not latest.HasField("plan"):
                raise EmulationError(f"the controller has no plan: {latest.error}")
            return latest if latest and not _unsettled_reasons(latest, self.down, agents) else None

        try:
            return self.daemons.wait_for(what, settled, seconds)
        except EmulationError as error:
            details = _unsettled_reasons(latest, self.down, agents) if latest else []
            raise EmulationError("\n  ".join([str(error), *details])) from None

    def _start_controllers(self, scheme: str) -> None:
        for index, name in enumerate(self.daemons.controllers):
            http = free_address() if index else self.http
            flags = self._controller_flags
            self.daemons.start_controller(self.network_file, scheme, http, flags, name)


def _unsettled_reasons(status: Status, down: Collection[str], agents: int) -> list[str]:
    """Why the deployment is not at rest with just these links down."""
    reasons = [] if status.settled else ["the controller has not settled"]
    for site in status.sites:
        if not (site.connected and site.in_sync):
            reasons.append(f"site {site.name} is not in sync {site.error}")
        elif site.agents < agents:
            reasons.append(f"site {site.name} has no agent")
    for link in status.links:
        if (link.state == "down") != (link.id in down):
            reasons.append(f"link {link.id} is {link.state} {link.cause}")
    return reasons


def free_address() -> str:
    """A loopback HOST:PORT that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return f"127.0.0.1:{placeholder.getsockname()[1]}"
