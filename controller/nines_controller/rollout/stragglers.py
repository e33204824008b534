"""Going on without a site that has not taken its intent, and without dropping its traffic.

Such a site forwards by what it last held. So the label rules that its old routes lead to have to
stay at the other sites, and their new routes must keep off the tunnels that it has no rules for.
"""

from collections.abc import Iterator

from nines_controller.intents import Intents
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN, Bucket, Intent, Route

__all__ = ["around_stragglers"]

_TUNNEL_BITS = 0xFFF


def around_stragglers(wanted: Intents, sent: Intents, held: Intents) -> Intents:
    """``sent`` is what every site was last given, and ``held`` what each straggler has."""
    intents = {site: Intent.FromString(body) for site, body in wanted.items()}
    missing: set[int] = set()
    in_use: set[int] = set()
    for site, body in held.items():
        has = Intent.FromString(body)
        missing |= _ruled(intents[site]) - _ruled(has)
        in_use.update(label for route in has.routes for label in _pushed(has, route))

    earlier = {site: Intent.FromString(sent.get(site, b"")) for site in intents}
    changed = set()
    for site, intent in intents.items():
        for route in intent.routes:
            if site not in held and not missing.isdisjoint(_pushed(intent, route)):
                _avoid(missing, intent, route, earlier[site])
                in_use.update(_pushed(intent, route))
                changed.add(site)
    for site, intent in intents.items():
        gone = in_use - _ruled(intent)
        if rules := [rule for rule in earlier[site].labels if rule.label in gone]:
            intent.labels.extend(rules)
            changed.add(site)
        if site in changed:
            links = {adjacency.link for adjacency in intent.adjacencies}
            intent.adjacencies.extend(a for a in earlier[site].adjacencies if a.link not in links)
    return wanted | {site: intents[site].SerializeToString() for site in changed}


def _avoid(missing: set[int], intent: Intent, route: Route, earlier: Intent) -> None:
    """Use the route's other tunnels, else its first backup, else what it was before."""
    forwarding = route.forwarding
    buckets, backups = (
        [bucket for bucket in group if missing.isdisjoint(_labels(intent, bucket))]
        for group in (forwarding.buckets, forwarding.backups)
    )
    if not buckets and backups:
        buckets = [backups.pop(0)]
        buckets[0].weight = 1
    before = (old.forwarding for old in earlier.routes if old.destination == route.destination)
    usable = type(forwarding)(buckets=buckets, backups=backups)
    forwarding.CopyFrom(usable if buckets else next(before, usable))


def _ruled(intent: Intent) -> set[int]:
    return {rule.label for rule in intent.labels}


def _pushed(intent: Intent, route: Route) -> Iterator[int]:
    for bucket in (*route.forwarding.buckets, *route.forwarding.backups):
        yield from _labels(intent, bucket)


def _labels(intent: Intent, bucket: Bucket) -> list[int]:
    mask = _TUNNEL_BITS if intent.encapsulation == ENCAPSULATION_VXLAN else -1
    return [label & mask for label in bucket.push]
