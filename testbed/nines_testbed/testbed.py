"""A whole Nines deployment on an emulated WAN, and ways to wait for it to do its job.

with Testbed.start(network, "flexile", "mine") as testbed:
    milliseconds = testbed.fail(["A-B"])
"""

import socket
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Self

import grpc

from nines import Network, save_network
from nines_protos.channels import CHANNEL_OPTIONS
from nines_protos.v1.operator_pb2 import GetStatusRequest, Status
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_testbed.daemons import Daemons
from nines_testbed.errors import EmulationError
from nines_testbed.layout import lay_out
from nines_testbed.wan import Wan

__all__ = ["NETWORK_FILE", "Testbed"]

NETWORK_FILE = "network.json"

_PLANNING_SECONDS = 900
_QUIET_SECONDS = 0.25


class Testbed:
    def __init__(self, wan: Wan, daemons: Daemons, channel: grpc.Channel, http: str) -> None:
        self.wan = wan
        self.daemons = daemons
        self.operator = OperatorServiceStub(channel)
        self.http = http
        self.network_file = wan.folder / NETWORK_FILE

    @classmethod
    @contextmanager
    def start(
        cls,
        network: Network,
        scheme: str,
        name: str,
        http: str | None = None,
        userspace: bool = False,
    ) -> Iterator[Self]:
        """Enters once the plan is in force at every site. Rates are used as they are."""
        with Wan.build(lay_out(network), name, userspace) as wan:
            daemons = Daemons(wan)
            with grpc.insecure_channel(daemons.controller_address, CHANNEL_OPTIONS) as channel:
                testbed = cls(wan, daemons, channel, http or _free_address())
                save_network(network, testbed.network_file)
                daemons.start_controller(testbed.network_file, scheme, testbed.http)
                for site in wan.layout.stations:
                    daemons.start_broker(site)
                # Probing a switch that has no rules yet would find a dead link.
                testbed._settle("the first plan", (), agents=0, seconds=_PLANNING_SECONDS)
                for site in wan.layout.stations:
                    daemons.start_agent(site)
                testbed._settle("the agents", ())
                yield testbed

    def change_scheme(self, scheme: str) -> None:
        """Replace the controller. Switches and hosts carry on meanwhile. No link may be down."""
        self.daemons.stop("controller")
        self.daemons.start_controller(self.network_file, scheme, self.http)
        self._settle(f"{scheme}'s plan", (), seconds=_PLANNING_SECONDS)

    def status(self) -> Status | None:
        """None while the controller does not answer."""
        try:
            return self.operator.GetStatus(GetStatusRequest(), timeout=10)
        except grpc.RpcError:
            return None

    def fail(self, links: Collection[str], silent: bool = False) -> float:
        """Cut links of a whole network, and wait for the answer to be in force everywhere.

        Returns the milliseconds from just before the cut to the last broker's acknowledgement.
        """
        cut_at = time.time()
        self.wan.fail(links, silent)
        # Asking the controller how it is doing would slow down what is being timed.
        time.sleep(_QUIET_SECONDS)
        status = self._settle(f"the answer to losing {', '.join(links)}", links)
        for reaction in status.reactions:
            if reaction.acknowledged_at > cut_at and set(reaction.failed) == set(links):
                return 1e3 * (reaction.acknowledged_at - cut_at)
        raise EmulationError(f"the controller recorded no reaction to losing {', '.join(links)}")

    def restore(self, links: Collection[str]) -> None:
        """Undo `fail`."""
        self.wan.restore(links)
        self._settle(f"the return of {', '.join(links)}", ())

    def _settle(
        self, what: str, down: Collection[str], agents: int = 1, seconds: float = 60
    ) -> Status:
        latest: Status | None = None

        def settled() -> Status | None:
            nonlocal latest
            latest = self.status()
            if latest and latest.error and not latest.HasField("plan"):
                raise EmulationError(f"the controller has no plan: {latest.error}")
            return latest if latest and not _obstacles(latest, down, agents) else None

        try:
            return self.daemons.wait_for(what, settled, seconds)
        except EmulationError as error:
            details = _obstacles(latest, down, agents) if latest else []
            raise EmulationError("\n  ".join([str(error), *details])) from None


def _obstacles(status: Status, down: Collection[str], agents: int) -> list[str]:
    """Why the deployment is not at rest with just these links down."""
    obstacles = [] if status.settled else ["the controller has not settled"]
    for site in status.sites:
        if not (site.connected and site.in_sync):
            obstacles.append(f"site {site.name} is not in sync {site.error}")
        elif site.agents < agents:
            obstacles.append(f"site {site.name} has no agent")
    for link in status.links:
        if (link.state == "down") != (link.id in down):
            obstacles.append(f"link {link.id} is {link.state} {link.cause}")
    return obstacles


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return f"127.0.0.1:{placeholder.getsockname()[1]}"
