"""The flows that follow from a site's wiring alone: admission, ARP, probes and tunnel endpoints."""

from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Network
from socket import IPPROTO_UDP

from nines_broker.matches import IPV4, MPLS, Table, goto, prefix_fields
from nines_broker.rules import (
    CONTROLLER,
    IN_PORT,
    LOCAL,
    Action,
    Actions,
    Match,
    Tables,
    Value,
    match,
    output,
    set_field,
)
from nines_broker.wiring import WiredHost, WiredTunnel, Wiring
from nines_protos import PROBE_ETHERTYPE

__all__ = [
    "GATEWAY_MAC",
    "OWN_ECHO",
    "OWN_PROBE",
    "far_site_matches",
    "probe_mac",
    "probe_match",
    "static_flows",
]

_ARP = 0x0806
_ARP_REQUEST, _ARP_REPLY = 1, 2
_VXLAN_PORT = 4789
_NO_PORT = 0xFFFF

GATEWAY_MAC = "02:39:39:00:00:01"
_PROBE_OUTBOUND = "02:39:39:00:00:02"
_PROBE_RETURNING = "02:39:39:00:00:03"


def _own_frame(destination: str) -> bytes:
    addresses = bytes.fromhex((destination + GATEWAY_MAC).replace(":", ""))
    return (addresses + PROBE_ETHERTYPE.to_bytes(2)).ljust(60, b"\0")


OWN_PROBE, OWN_ECHO = _own_frame(_PROBE_OUTBOUND), _own_frame(_PROBE_RETURNING)
"""A broker's probe, and what the far switch returns. The near switch hands that to the broker."""

# A switch sends nothing back the way it came, which a detour or a segment may have to go.
# So it is made to forget that way. Only Open vSwitch's own name for the field may be written to.
_TO_LABELS = set_field("in_port_nxm", _NO_PORT), goto(Table.LABELS)

_Entry = tuple[Match, Actions]


def probe_mac(port: int) -> str:
    """Hosts address a probe to this, to have it sent out of `port`."""
    return (b"\x06\x39" + port.to_bytes(4)).hex(":")


def probe_match(port: int) -> Match:
    """The entry that sends the agents' probes out of `port`."""
    return match(Table.ADMIT, 1, eth_type=PROBE_ETHERTYPE, eth_dst=probe_mac(port))


@lru_cache(maxsize=1 << 10)
def far_site_matches(wiring: Wiring, link: str) -> tuple[Match, ...]:
    """The entries that take in what the site at the link's far end sends, and nothing else."""
    return tuple(key for key, _ in _from_far_site(wiring, link))


@lru_cache(maxsize=4)
def static_flows(prefix: str, wiring: Wiring) -> Tables:
    try:
        site = IPv4Network(prefix)
    except ValueError:
        raise ValueError(f"the site's prefix {prefix!r} is not an IPv4 prefix") from None
    gateway = str(wiring.gateway or next(iter(site.hosts())))
    if any(host.address == gateway for host in wiring.hosts):
        raise ValueError(f"a host has the gateway's address, {gateway}; give the broker --gateway")
    ports = dict(wiring.links)
    entries: list[_Entry] = [(match(Table.ARRIVALS, 0), (goto(Table.HOSTS),))]
    for link, port in wiring.links:
        entries += (*_probe_flows(port), *_from_far_site(wiring, link))
        if wiring.tunnels is None:
            entries += _from_wan(1, in_port=port)
    for tunnel in wiring.tunnels or ():
        entries += _underlay(tunnel, ports[tunnel.link], wiring.mac)
    for host in wiring.hosts:
        entries += _host_flows(host, site, gateway)
    return Tables(dict(entries))


def _probe_flows(port: int) -> Iterator[_Entry]:
    """The switches carry a probe there and back alone: no process at the far site need be alive."""
    yield probe_match(port), (set_field("eth_dst", _PROBE_OUTBOUND), output(port))
    echo = {"eth_src": GATEWAY_MAC, "eth_dst": _PROBE_RETURNING}
    yield _admit(1, output(CONTROLLER), in_port=port, eth_type=PROBE_ETHERTYPE, **echo)


def _from_far_site(wiring: Wiring, link: str) -> Iterator[_Entry]:
    """Its probes, and its data: in a tunnel to us, or still addressed to a site's gateway."""
    port = dict(wiring.links)[link]
    turn = set_field("eth_dst", _PROBE_RETURNING), output(IN_PORT)
    yield _admit(1, *turn, in_port=port, eth_type=PROBE_ETHERTYPE, eth_dst=_PROBE_OUTBOUND)
    if wiring.tunnels is None:
        yield from _from_wan(2, in_port=port, eth_dst=GATEWAY_MAC)
        return
    yield _admit(
        1,
        set_field("eth_dst", wiring.mac),
        output(LOCAL),
        in_port=port,
        eth_type=IPV4,
        ipv4_dst=next(tunnel.local for tunnel in wiring.tunnels if tunnel.link == link),
        ip_proto=int(IPPROTO_UDP),
        udp_dst=_VXLAN_PORT,
    )


def _from_wan(priority: int, **fields: Value) -> Iterator[_Entry]:
    yield _admit(priority, *_TO_LABELS, eth_type=MPLS, **fields)
    yield _admit(priority, goto(Table.ARRIVALS), eth_type=IPV4, **fields)


def _underlay(tunnel: WiredTunnel, port: int, mac: str) -> Iterator[_Entry]:
    """A tunnel's packets cross this same bridge, between its own interface and the link's port.

    That port shows the link's state at once, as the tunnel's would not, and groups can watch it.
    """
    yield _admit(1, *_TO_LABELS, in_port=tunnel.port, eth_type=IPV4)
    yield _admit(1, output(port), in_port=LOCAL, eth_type=IPV4, ipv4_dst=tunnel.remote)
    yield _arp_reply(WiredHost(tunnel.local, mac, LOCAL), tunnel.remote)


def _host_flows(host: WiredHost, site: IPv4Network, gateway: str) -> Iterator[_Entry]:
    address, mac, port = host
    to_host = *_readdress(mac), output(port)
    yield match(Table.HOSTS, 1, eth_type=IPV4, ipv4_dst=address), to_host
    yield _admit(1, *to_host, eth_type=PROBE_ETHERTYPE, eth_src=mac, eth_dst=_PROBE_RETURNING)
    yield _admit(1, goto(Table.ROUTES), in_port=port, eth_type=IPV4)
    yield _admit(
        2, goto(Table.HOSTS), in_port=port, eth_type=IPV4, **prefix_fields("ipv4_dst", site)
    )
    yield _admit(1, output(port), eth_type=_ARP, arp_tpa=address)
    yield _arp_reply(host, gateway)


def _arp_reply(requester: WiredHost, address: str) -> _Entry:
    """Tell the requester that `address` is at the gateway's MAC."""
    return _admit(
        2,
        *_readdress(requester.mac),
        set_field("arp_op", _ARP_REPLY),
        set_field("arp_sha", GATEWAY_MAC),
        set_field("arp_spa", address),
        set_field("arp_tha", requester.mac),
        set_field("arp_tpa", requester.address),
        output(IN_PORT),
        in_port=requester.port,
        eth_type=_ARP,
        arp_op=_ARP_REQUEST,
        arp_spa=requester.address,
        arp_tpa=address,
    )


def _admit(priority: int, *actions: Action, **fields: Value) -> _Entry:
    return match(Table.ADMIT, priority, **fields), actions


def _readdress(mac: str) -> Actions:
    return set_field("eth_src", GATEWAY_MAC), set_field("eth_dst", mac)
