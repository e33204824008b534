"""What must be true of a controller, from what it was told and has acknowledged. Nothing here uses
the controller's code, or the library's."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import pytest

MONTH = 30 * 86_400
UNSTORED_SECONDS = 2.5
"""What a crash may cost an account: it is brought up to date, and stored, once a second."""


@dataclass
class Seconds:
    """Bounds on a duration. It is only known exactly while the network is at rest."""

    least: float = 0.0
    most: float = 0.0


@dataclass
class Booked:
    message: object
    port: int
    start: float
    end: float
    """In true time, to within the time that admission took."""
    cancelled: bool = False
    served: Seconds = field(default_factory=Seconds)
    short: Seconds = field(default_factory=Seconds)
    refund: float | None = None
    """What was shown to be owed once it was over."""

    @property
    def pair(self):
        return self.message.bandwidth[0]

    @property
    def stream(self):
        return self.pair.source, self.pair.target, self.port

    def state(self, now):
        if self.cancelled:
            return "cancelled"
        return "waiting" if now < self.start else "active" if now < self.end else "ended"


class Model:
    def __init__(self, network):
        self.network, self.held = network, False
        self.overrides, self.drained, self.booked = {}, set(), []
        self.short = defaultdict(Seconds)

    @property
    def capacities(self):
        return {link["id"]: link["capacity"] for link in self.network["links"]}

    @property
    def demands(self):
        """Under the likeliest matrix, which is listed first."""
        usual = self.network.get("matrices", [{}])[0]
        demands = {_key(f): f["demand"] * usual.get("scale", 1) for f in self.network["flows"]}
        return demands | {_key(f): f["demand"] for f in usual.get("flows", [])} | self.overrides

    def rates(self, limits):
        dscp = {known["name"]: known["dscp"] for known in self.network["classes"]}
        return {key: limits[key[0], key[1], dscp[key[2]]] for key in self.demands}

    def open(self, now):
        return [each for each in self.booked if each.state(now) in ("waiting", "active")]

    def next_event(self, now):
        times = (time for each in self.booked for time in (each.start, each.end))
        return min((time for time in times if time > now), default=math.inf)

    def pass_time(self, since, until, limits=None):
        """``limits`` are those in force all along, if the network was at rest."""
        rates = self.rates(limits) if limits else {}
        for key in self.demands.keys() | self.short.keys():
            is_short = key in rates and rates[key] < self.demands[key] - 1e-4
            is_whole = limits and rates.get(key, math.inf) >= self.demands.get(key, 0) - 1e-6
            self.short[key].least += (until - since) * is_short
            self.short[key].most += (until - since) * (not is_whole)
        for each in self.booked:
            seconds = max(min(until, each.end + 1) - max(since, each.start - 1), 0)
            at_rest = bool(limits) and each.state(since) == "active"
            rate = limits.get(each.stream, 0) if at_rest else math.nan
            each.served.least += seconds * at_rest
            each.served.most += seconds
            each.short.least += seconds * (rate < each.pair.rate - 1e-4)
            each.short.most += seconds * (not rate >= each.pair.rate - 1e-6)

    def crash(self):
        accounts = [seconds for each in self.booked for seconds in (each.served, each.short)]
        for seconds in (*self.short.values(), *accounts):
            seconds.least = max(seconds.least - UNSTORED_SECONDS, 0)

    def check_loads(self, loads, capacities, unusable=()):
        # An intent's weights have six decimals, so traffic may be off by a millionth of itself.
        rounding = 1e-6 * sum(loads.values())
        for (link, site), load in loads.items():
            most = 0 if link in unusable else capacities.get(link, 0) + rounding
            assert load <= most, f"{link} is overloaded from {site}: {load}"

    def check_links(self, status, down, loads):
        assert {link.id: link.state for link in status.links} == {
            link: "drained" if link in self.drained else "down" if link in down else "up"
            for link in self.capacities
        }, "status is wrong about links"
        for link in status.links:
            for way in link.directions:
                assert way.capacity == pytest.approx(self.capacities[link.id])
                if loads is not None:
                    assert way.allocated == pytest.approx(loads[link.id, way.source], abs=1e-3)

    def check_flows(self, status, flows, limits):
        demands = self.demands
        shown = {key: flow.demand for key, flow in flows.items()}
        assert shown == pytest.approx(demands), "the demands are not those that were given"
        rates = self.rates(limits)
        assert {key: flow.allocated for key, flow in flows.items()} == pytest.approx(
            rates, abs=1e-5
        )
        for known in status.classes:
            own = [key for key in demands if key[2] == known.name and demands[key]]
            worst = max([0, *(1 - rates[key] / demands[key] for key in own)])
            assert known.worst_loss >= worst - 1e-5
            assert known.sla != "met" or worst < 1e-5

    def check_budgets(self, status):
        for known in status.classes:
            own = [seconds for key, seconds in self.short.items() if key[2] == known.name]
            least = max((seconds.least for seconds in own), default=0)
            most = max((seconds.most for seconds in own), default=0)
            spent = (1 - known.error_budget) * (1 - known.availability) * MONTH
            assert least - 1.01 <= spent <= most + 0.01, "the error budget is wrong"

    def check_requests(self, listed, limits, now, wall):
        listed = sorted(listed, key=lambda status: status.request.name)
        booked = sorted(self.booked, key=lambda each: each.message.name)
        assert [s.request for s in listed] == [b.message for b in booked], "a request is lost"
        for status, each in zip(listed, booked, strict=True):
            assert status.state == each.state(now), "a request is in the wrong state"
            assert status.ports.first == each.port
            if status.state in ("waiting", "active"):
                assert status.start - wall == pytest.approx(each.start - now, abs=1.5)
                self._check_promise(status, each)
            else:
                assert each.refund in (None, status.refund), "a refund has changed"
                each.refund = status.refund
            if status.state == "active":
                allocated = sum(flow.allocated for flow in status.flows)
                assert allocated == pytest.approx(limits.get(each.stream, 0), abs=1e-5)
            if each.served.least > 2:
                least = (each.short.least - 1.01) / each.served.most
                most = each.short.most / (each.served.least - 1.01)
                outage = 1 - status.achieved_availability
                assert least <= outage <= most + 1e-9, "a request's account is wrong"
        active = {each.stream for each in booked if each.state(now) == "active"}
        assert {stream for stream in limits if stream[2] > 63} <= active

    def _check_promise(self, status, each):
        links = [k for k in self.network["links"] if k["id"] not in self.drained]
        at_most = min(
            sum(link["capacity"] for link in links if site in link["between"])
            for site in (each.pair.source, each.pair.target)
        )
        is_promised = status.planned_availability >= each.message.availability - 1e-9
        assert each.pair.rate <= at_most or not is_promised
        assert status.unkept != is_promised
        assert is_promised or status.sla in ("broken", "missed"), "a broken request looks kept"


def _key(flow):
    return flow["from"], flow["to"], flow["class"]
