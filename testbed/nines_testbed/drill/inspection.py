"""Check a running testbed against a plan of our own. The controller is not asked what it thinks.

Each check returns its violations in words, and none if all is well.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from nines import Allocation, FlowKey, Plan
from nines.units import format_rate
from nines_testbed.drill.limits import HostLimits
from nines_testbed.drill.switches import SwitchTables, TracedPath, trace_paths
from nines_testbed.experiment.runner import measure
from nines_testbed.experiment.selection import overloads
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.generator import Stream, TrafficGenerator

__all__ = ["Inspection"]

# A select group has 256 slots, and a path may go through several.
_SHARE_TOLERANCE = 0.02
# tc prints four digits, and counts in bytes a second.
_LIMIT_TOLERANCE, _LEAST_LIMIT = 0.002, 1e-4
_LOSS_TOLERANCE = 0.05
# A fuller link drops a packet now and then, because tunnels are chosen by hash.
_UNCONGESTED_LOAD = 0.9
_ATTEMPTS = 3


class Inspection:
    def __init__(
        self, testbed: Testbed, plan: Plan, traffic: TrafficGenerator, seconds: float
    ) -> None:
        """`seconds` is how long to measure rates for."""
        self._testbed, self._plan, self._traffic, self._seconds = testbed, plan, traffic, seconds
        self._first_seen: dict[tuple[str, frozenset[str]], set[str]] = {}

    def rules(self) -> list[str]:
        """Each flow's paths, split and limit are the model's, and each switch has the rules that
        it had when the same links were last down."""
        wan, down = self._testbed.wan, self._testbed.down
        allocation, sites = self._plan.respond(down), wan.layout.stations
        dead_ports = self._ports_without_carrier()
        switches = {site: SwitchTables.read(wan, site, dead_ports) for site in sites}
        limits = {site: HostLimits(wan, site) for site in sites}
        paths = _paths(allocation)
        violations = []
        columns = self._plan.network.flows, self._traffic.streams, allocation.rates.tolist()
        for flow, stream, rate in zip(*columns, strict=True):
            faults = list(_wrong_limit(limits[flow.source].of(stream), rate))
            if rate > _LEAST_LIMIT:
                paths_taken = list(trace_paths(stream, wan.layout, switches, down))
                model = {links: part / rate for links, part in paths[flow.key].items()}
                faults += _wrong_paths(stream, paths_taken, model, exact=not overloads(allocation))
            violations += [f"{flow.key}: {fault}" for fault in faults]
        return violations or list(self._changed_rules(switches))

    def rates(self) -> list[str]:
        """Each flow delivers what the model says, in one of a few ever longer windows. An
        overloaded machine disturbs different flows each time, and a fault always the same ones."""
        allocation = self._plan.respond(self._testbed.down)
        # Only an overloaded link drops at random. Then the standard deviation is at most this.
        noise = 0.5 if overloads(allocation) else 0.0
        suspects = dict.fromkeys(self._plan.network.flow_index, "")
        for attempt in range(_ATTEMPTS):
            samples, _ = measure(self._traffic, allocation, self._seconds * 2**attempt)
            suspects = {
                each.flow: f"loses {each.measured:.1%}, and should lose {each.predicted:.1%}"
                for each in samples
                if each.flow in suspects
                and each.measurable
                and abs(each.measured - each.predicted)
                > _LOSS_TOLERANCE + 4 * noise / math.sqrt(each.sent)
            }
            if not suspects:
                break
        return [f"{flow}: {fault}" for flow, fault in suspects.items()]

    def packets_lost(self, since: float) -> tuple[int, int]:
        """How many packets the WAN has lost, of how many that hosts let out since then. Flows that
        cross a full link are left out. The same links must have been down all along."""
        allocation = self._plan.respond(self._testbed.down)
        full = {k.link for k in allocation.link_loads() if k.load > _UNCONGESTED_LOAD * k.capacity}
        uncongested = np.isclose(allocation.delivered, allocation.rates) & (allocation.rates > 0)
        for flow, links, _ in allocation.tunnels():
            uncongested[self._plan.network.flow_index[flow.key]] &= full.isdisjoint(links)
        trace, end = self._traffic.final_trace(since)
        watched = uncongested[trace.stream] & (since <= trace.left) & (trace.left < end)
        return int((watched & trace.lost(since, end)).sum()), int(watched.sum())

    def _ports_without_carrier(self) -> set[str]:
        listing = self._testbed.wan.run(None, "ip", "-brief", "link").splitlines()
        return {line.split()[0].partition("@")[0] for line in listing if "LOWER_UP" not in line}

    def _changed_rules(self, switches: dict[str, SwitchTables]) -> Iterator[str]:
        for site, switch in switches.items():
            # One rule notes the leader's epoch, which every election raises.
            rules = {re.sub(r"metadata=\w+", "metadata=EPOCH", rule) for rule in switch.rules}
            before = self._first_seen.setdefault((site, self._testbed.down), rules)
            yield from (f"{site}: the switch has lost {rule}" for rule in sorted(before - rules))
            yield from (f"{site}: the switch has gained {rule}" for rule in sorted(rules - before))


def _paths(allocation: Allocation) -> dict[FlowKey, dict[tuple[str, ...], float]]:
    paths: dict[FlowKey, dict[tuple[str, ...], float]] = {
        key: {} for key in allocation.problem.network.flow_index
    }
    for flow, links, rate in allocation.tunnels():
        paths[flow.key][links] = paths[flow.key].get(links, 0.0) + rate
    return paths


def _wrong_limit(limit: float | None, rate: float) -> Iterator[str]:
    if limit is None:
        yield "has no rate limit"
    elif not math.isclose(limit, rate, rel_tol=_LIMIT_TOLERANCE, abs_tol=_LEAST_LIMIT):
        yield f"is limited to {format_rate(limit)}, and should be to {format_rate(rate)}"


def _wrong_paths(
    stream: Stream, paths_taken: list[TracedPath], model: dict[tuple[str, ...], float], exact: bool
) -> Iterator[str]:
    """The model's shares are of what arrives. Where full links drop some, they are too low to be
    `exact`, and the rules must give each link at least as much."""
    arriving = [each for each in paths_taken if each.delivered and each.ends_at == stream.target]
    if sum(each.share for each in arriving) < sum(model.values()) - _SHARE_TOLERANCE:
        lost = max((each for each in paths_taken if each not in arriving), key=lambda j: j.share)
        yield f"the rules take {lost.share:.0%} of it no further than {lost.ends_at}"
        return
    real, wanted = _by_link((each.links, each.share) for each in arriving), _by_link(model.items())
    for link in sorted(real.keys() | wanted.keys()):
        excess = real[link] - wanted[link]
        if excess < -_SHARE_TOLERANCE or (
            excess > _SHARE_TOLERANCE and (exact or not wanted[link])
        ):
            yield f"the rules put {real[link]:.0%} of it on {link}, not {wanted[link]:.0%}"


def _by_link(paths: Iterable[tuple[tuple[str, ...], float]]) -> defaultdict[str, float]:
    shares: defaultdict[str, float] = defaultdict(float)
    for links, share in paths:
        for link in links:
            shares[link] += share
    return shares
