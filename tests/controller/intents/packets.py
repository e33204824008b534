"""Walks traffic through intents as switches would, minding what a real switch cannot do."""

from collections import Counter

import pytest

from nines_controller.intents import compiler_for
from nines_protos.v1.intent_pb2 import Intent

DEEPEST_STACK = 3
MOST_HOPS = 64


class Fabric:
    """The switches, once the controller has answered these failures."""

    def __init__(self, plan, answered=()):
        compiler, self.network = compiler_for(plan), plan.network
        intents = compiler.whole(compiler.changing(plan.respond(answered)))
        self.rules, self.routes, self.peers, self.deepest = {}, {}, {}, 0
        for site, serialised in intents.items():
            intent = Intent.FromString(serialised)
            assert len({rule.label for rule in intent.labels}) == len(intent.labels)
            self.rules |= {(site, rule.label): rule.forwarding for rule in intent.labels}
            self.peers |= {(site, a.link): a.peer_site for a in intent.adjacencies}
            for route in intent.routes:
                if route.destination.HasField("dscp"):
                    key = site, route.destination.prefix, route.destination.dscp
                    self.routes[key] = route.forwarding

    def carry(self, dead=()):
        """The load on each (link, sending site) and each flow's delivery, if no link is full."""
        loads, delivered = Counter(), Counter()
        prefix = {site.name: site.prefix for site in self.network.sites}
        dscp = {known.name: known.dscp for known in self.network.classes}

        def forward(flow, site, forwarding, stack, rate, hops):
            assert len(forwarding.buckets) <= 1 or len(stack) <= 1, "a split under two labels"
            live = [(b.weight, way) for b in forwarding.buckets if (way := way_out(b))]
            for weight, bucket in live:
                share = rate * weight / sum(weight for weight, _ in live)
                labels = (*(stack[:-1] if bucket.pop else stack), *bucket.push)
                if bucket.deliver:
                    arrive(flow, site, labels, share, hops)
                elif len(labels) <= DEEPEST_STACK and hops < MOST_HOPS:
                    self.deepest = max(self.deepest, len(labels))
                    loads[bucket.link, site] += share
                    arrive(flow, self.peers[site, bucket.link], labels, share, hops + 1)

        def way_out(bucket):
            if bucket.link not in dead:
                return bucket
            return bucket.backup if bucket.backup.link not in ("", *dead) else None

        def arrive(flow, site, stack, rate, hops):
            if stack:
                forward(flow, site, self.rules[site, stack[-1]], stack, rate, hops)
            else:
                assert site == flow.target
                delivered[flow.key] += rate

        for flow in self.network.flows:
            route = self.routes[flow.source, prefix[flow.target], dscp[flow.traffic_class]]
            forward(flow, flow.source, route, (), flow.demand, 0)
        return loads, [delivered[flow.key] for flow in self.network.flows]

    def assert_carries(self, allocation):
        loads, delivered = self.carry(allocation.failed)
        capacity = allocation.problem.state(allocation.failed).capacity
        offered, arriving = allocation.carry((capacity > 0).astype(float))
        arcs = [(link.id, end) for link in self.network.links for end in (link.source, link.target)]
        assert [loads[arc] for arc in arcs] == pytest.approx(offered, abs=1e-6)
        assert delivered == pytest.approx(arriving, abs=1e-6)
