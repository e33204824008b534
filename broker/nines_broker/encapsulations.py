"""What a bucket's `pop` and `push` and a rule's label mean, in MPLS and in VxLAN."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache

from nines_broker.groups import Hop, choose
from nines_broker.matches import IPV4, MPLS, Table, goto
from nines_broker.rules import Action, Actions, Match, Op, Tables, Value, match, set_field
from nines_broker.wiring import Wiring
from nines_protos.v1.intent_pb2 import ENCAPSULATION_MPLS, ENCAPSULATION_VXLAN, Bucket, Forwarding

__all__ = ["Encapsulation", "encapsulation_for"]

_MPLS_LABELS = range(16, 1 << 20)
# Open vSwitch drops a packet with more.
_DEEPEST_STACK = 3
_VNIS, _TUNNEL_IDS = range(1 << 24), range(1 << 12)


class Encapsulation(ABC):
    """Compiles forwarding for one site's ports. Methods raise ValueError at what cannot be done."""

    def __init__(self, adjacent: Iterable[str], wiring: Wiring) -> None:
        wired = dict(wiring.links)
        self._ports = {link: wired.get(link) for link in adjacent}
        self._tunnels = {tunnel.link: tunnel.port for tunnel in wiring.tunnels or ()}
        self._hash_basis = wiring.hash_basis

    def enter(self, forwarding: Forwarding, block: int) -> tuple[Actions, Tables]:
        """The actions and groups for a packet from a host."""
        if any(bucket.pop for bucket in _every_bucket(forwarding)):
            raise ValueError("there is no label to pop")
        return self._forward(forwarding, block)

    @abstractmethod
    def switch(self, label: int, forwarding: Forwarding) -> Tables:
        """The entries and groups for a packet from the WAN. The label numbers their block."""

    @abstractmethod
    def _headers(self, bucket: Bucket, label: int | None) -> tuple[Actions, ...]:
        """What to add to a packet that is to leave with `label`, unless the bucket pops that."""

    def _forward(
        self, forwarding: Forwarding, block: int, label: int | None = None
    ) -> tuple[Actions, Tables]:
        if not all(0 < bucket.weight < math.inf for bucket in forwarding.buckets):
            raise ValueError("weights must be positive and finite")
        hops = [hop for each in forwarding.buckets if (hop := self._protected_hop(each, label))]
        backups = [hop for each in forwarding.backups if (hop := self._hop(each, label))]
        if forwarding.buckets and not hops and backups:
            hops = [backups.pop(0)]
        actions, groups = choose(hops, backups, block, self._hash_basis)
        return actions, Tables(groups=groups)

    def _protected_hop(self, bucket: Bucket, label: int | None) -> Hop | None:
        backup = self._hop(bucket.backup, label) if bucket.HasField("backup") else None
        if usual := self._hop(bucket, label):
            return usual._replace(weight=bucket.weight, backup=backup)
        return backup and backup._replace(weight=bucket.weight)

    def _hop(self, bucket: Bucket, label: int | None) -> Hop | None:
        if bucket.WhichOneof("egress") != "link":
            raise ValueError("a bucket needs a link, unless it alone pops and delivers")
        if bucket.link not in self._ports:
            raise ValueError(f"link {bucket.link!r} does not end at this site")
        headers = self._headers(bucket, label)
        # A link without a port is as dead as one without carrier, and is reported as such.
        if (port := self._ports[bucket.link]) is None:
            return None
        return Hop(headers, self._tunnels.get(bucket.link, port), port)


class _Mpls(Encapsulation):
    def switch(self, label: int, forwarding: Forwarding) -> Tables:
        def entry(**fields: Value) -> Match:
            return match(Table.LABELS, 1, eth_type=MPLS, mpls_label=label, **fields)

        _checked(label, _MPLS_LABELS, "labels")
        buckets = _every_bucket(forwarding)
        if _delivers(buckets):
            return Tables({entry(mpls_bos=1): (Action(Op.POP_MPLS, IPV4), goto(Table.ARRIVALS))})

        if len(forwarding.buckets) <= 1 and not any(bucket.pop for bucket in buckets):
            actions, tables = self._forward(forwarding, label)
            tables.flows[entry()] = (Action(Op.DEC_MPLS_TTL), *actions)
            return tables

        # No hash sees through a label, so a split takes it off first, even if only to put it back.
        actions, tables = self._forward(forwarding, label, label)
        for bottom, under, age in ((1, IPV4, Op.DEC_IP_TTL), (0, MPLS, Op.DEC_MPLS_TTL)):
            pop = Action(Op.POP_MPLS, under), Action(age)
            tables.flows[entry(mpls_bos=bottom)] = (*pop, *actions)
        return tables

    def _headers(self, bucket: Bucket, label: int | None) -> tuple[Actions, ...]:
        labels = (*(() if label is None or bucket.pop else (label,)), *bucket.push)
        if len(labels) > _DEEPEST_STACK:
            raise ValueError(f"a packet can carry at most {_DEEPEST_STACK} labels")
        return tuple(map(_push, labels))


class _Vxlan(Encapsulation):
    """Each link is a tunnel of its own. The VNI passes from one to the next unless it is set."""

    def switch(self, label: int, forwarding: Forwarding) -> Tables:
        tunnel = _checked(label, _TUNNEL_IDS, "tunnel ids"), _TUNNEL_IDS[-1]
        entry = match(Table.LABELS, 1, eth_type=IPV4, tunnel_id=tunnel)
        if _delivers(_every_bucket(forwarding)):
            return Tables({entry: (goto(Table.ARRIVALS),)})
        actions, tables = self._forward(forwarding, label, label)
        tables.flows[entry] = (Action(Op.DEC_IP_TTL), *actions)
        return tables

    def _headers(self, bucket: Bucket, label: int | None) -> tuple[Actions, ...]:
        if len(bucket.push) + (label is not None and not bucket.pop) != 1:
            raise ValueError("a packet must leave with exactly one VNI")
        return tuple((set_field("tunnel_id", _checked(v, _VNIS, "VNIs")),) for v in bucket.push)


@lru_cache(maxsize=4)
def encapsulation_for(kind: int, adjacent: tuple[str, ...], wiring: Wiring) -> Encapsulation:
    """The same object for the same arguments, so that it is cheap as a cache key."""
    if kind == ENCAPSULATION_MPLS and wiring.tunnels is None:
        return _Mpls(adjacent, wiring)
    if kind == ENCAPSULATION_VXLAN and wiring.tunnels is not None:
        return _Vxlan(adjacent, wiring)
    names: dict[int, str] = {ENCAPSULATION_MPLS: "MPLS", ENCAPSULATION_VXLAN: "VxLAN"}
    wired = "MPLS, with no --tunnel" if wiring.tunnels is None else "VxLAN, with --tunnel"
    wanted = names.get(kind, f"encapsulation {kind}")
    raise ValueError(f"it is for {wanted}, but the broker is wired for {wired}")


def _every_bucket(forwarding: Forwarding) -> list[Bucket]:
    own_backups = (bucket.backup for bucket in forwarding.buckets if bucket.HasField("backup"))
    return [*forwarding.buckets, *own_backups, *forwarding.backups]


def _delivers(buckets: Sequence[Bucket]) -> bool:
    return len(buckets) == 1 and buckets[0].deliver and buckets[0].pop and not buckets[0].push


@lru_cache(maxsize=1 << 14)
def _push(label: int) -> Actions:
    _checked(label, _MPLS_LABELS, "labels")
    return Action(Op.PUSH_MPLS, MPLS), set_field("mpls_label", label)


def _checked(number: int, allowed: range, what: str) -> int:
    if number not in allowed:
        raise ValueError(f"{what} run from {allowed[0]} to {allowed[-1]}, so {number} is not one")
    return number
