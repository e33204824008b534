import itertools
from collections import Counter
from dataclasses import replace

import pytest

from nines import Effort, Method, make_plan, promises_of
from nines_controller.failover.responder import Responder
from nines_controller.rollout.transitions import steps_between
from nines_protos.v1.intent_pb2 import Intent
from tests.networks import random_network


def response(network, down=()):
    plan = make_plan(network, effort=Effort(method=Method.FAST))
    return Responder(plan, promises_of(plan)).respond(frozenset(down))


def loads(network, intents):
    """Send every flow at its limit through the sites' rules; a missing rule is an error."""
    load = Counter()
    for source, intent in intents.items():
        limits = {limit.destination.SerializeToString(): limit for limit in intent.limits}
        for route in intent.routes:
            limit = limits.get(route.destination.SerializeToString())
            assert limit or not route.destination.HasField("dscp")
            for bucket in route.forwarding.buckets if limit else ():
                site, hop, rate = source, bucket, limit.bits_per_second / 1e6 * bucket.weight
                while not hop.deliver:
                    link = network.link(hop.link)
                    load[link, site] += rate
                    site = link.target if site == link.source else link.source
                    (rule,) = (r for r in intents[site].labels if r.label == bucket.push[0])
                    (hop,) = rule.forwarding.buckets
                assert intents[site].prefix == route.destination.prefix
    return load


def worst_utilisation(network, before, after):
    """Over every set of sites that could have applied a step before the others."""
    old, new = ({s: Intent.FromString(body) for s, body in x.items()} for x in (before, after))
    return max(
        rate / link.capacity
        for sides in itertools.product((old, new), repeat=len(new))
        for (link, _), rate in loads(
            network, {s: x[s] for s, x in zip(new, sides, strict=True)}
        ).items()
    )


def changes(seed):
    network = random_network(seed, classes=2, flows=8)
    yield network, response(network, [network.links[seed].id]), response(network)
    other = replace(random_network(seed + 100, classes=2, flows=8), links=network.links)
    other = replace(other, flows=tuple(replace(flow, tunnels=None) for flow in other.flows))
    yield network, response(network), response(other)


def test_no_order_of_sites_overloads_a_link_or_meets_a_missing_rule():
    at_once = []
    for network, old, new in (change for seed in range(5) for change in changes(seed)):
        stages = [old.intents, *(step.intents for step in steps_between(old, new))]
        assert stages[-1] == new.intents
        for before, after in itertools.pairwise(stages):
            assert worst_utilisation(network, before, after) <= 1 + 1e-5
        if old.allocation.problem.network == new.allocation.problem.network:
            at_once.append(worst_utilisation(network, old.intents, new.intents))
    assert max(at_once) > 1.1


def test_with_room_to_spare_no_rate_is_lowered():
    network = random_network(1, flows=8, load=0.1)
    old, new = response(network, [network.links[0].id]), response(network)
    (step,) = steps_between(old, new)
    assert step.intents == new.intents


@pytest.mark.parametrize("seed", range(2))
def test_an_unchanged_plan_has_no_steps(seed):
    assert steps_between(response(random_network(seed)), response(random_network(seed))) == []
