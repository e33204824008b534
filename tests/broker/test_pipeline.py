import math

import pytest

from nines_broker.matches import Table, epoch_in
from nines_broker.pipeline import compile_intent
from nines_broker.rules import GroupType, Op, Tables, diff
from nines_broker.wiring import WiredHost, WiredTunnel, Wiring
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN, Bucket
from tests.testbed.lab import (
    AC,
    CB,
    HOME,
    LOWER,
    THIN,
    UPPER,
    A,
    B,
    C,
    intent,
    label,
    limit,
    over,
    route,
    selector,
)

WIRING = Wiring(links=((UPPER, 2), (LOWER, 3), (THIN, 4), (AC, 5)), hash_basis=7)
VXLAN = {
    "encapsulation": ENCAPSULATION_VXLAN,
    "wiring": Wiring(((UPPER, 2),), tunnels=(WiredTunnel(UPPER, 12, "10.9.0.1", "10.9.0.2"),)),
}


def tables(*routes, wiring=WIRING, **rest):
    return compile_intent(intent(A, routes, **rest), wiring)


def route_actions(compiled):
    (actions,) = (flow for key, flow in compiled.flows.items() if key.table == Table.ROUTES)
    return actions


def test_one_tunnel_needs_no_group_and_none_drops():
    assert not tables(route(B, over(UPPER))).groups
    assert route_actions(tables(route(B, over(UPPER))))[-1].argument == 2
    assert route_actions(tables(route(B, backups=[over(UPPER)]))) == ()


def test_a_split_with_backups_is_a_select_group_inside_a_failover_group():
    backups = over(LOWER), over(AC), over(AC, push=[200]), over(THIN)
    compiled = tables(route(B, over(UPPER), over(LOWER), backups=backups))

    (select_id, select), (failover_id, failover) = compiled.groups.items()
    assert (select.type, select.hash_basis) == (GroupType.SELECT, 7)
    assert [(b.weight, b.watch_port) for b in select.buckets] == [(127, 2), (1, 2), (128, 3)]
    assert [b.watch_group or b.watch_port for b in failover.buckets] == [select_id, 5, 4]
    assert route_actions(compiled) == ((Op.GROUP, failover_id, ""),)


def test_reweighting_one_route_among_many_labels_modifies_one_group():
    labels = [label(number, over(AC, push=())) for number in range(1000, 1500)]
    other = route(C, over(AC), backups=[over(UPPER)])

    changes = diff(
        tables(route(B, over(UPPER, 1), over(LOWER, 1)), other, labels=labels),
        tables(other, route(B, over(UPPER, 2), over(LOWER, 1)), labels=labels[::-1]),
    )

    assert len(changes) == len(changes.modified_groups) == 1


def test_group_ids_do_not_depend_on_the_other_rules():
    mine = route(B, over(UPPER), over(LOWER), dscp=46)
    others = [route(C, over(UPPER), over(AC), dscp=dscp) for dscp in range(64)]

    assert tables(mine).groups.items() <= tables(*others, mine).groups.items()


def test_routes_whose_hashes_collide_keep_groups_of_their_own():
    routes = [route(B, over(UPPER), backups=[over(LOWER)]) for _ in range(12_000)]
    for number, each in enumerate(routes):
        each.destination.prefix = f"{number % 199}.{number % 251}.{number % 241}.0/24"

    assert len(tables(*routes).groups) == len(routes)


def test_groups_are_added_before_those_that_use_them():
    stacked = over(UPPER, push=[16, 17, 18])
    wanted = tables(route(B, stacked, over(LOWER), backups=[over(AC, push=[16, 17])]))

    added = set()
    for group_id, group in diff(Tables(), wanted).added_groups.items():
        actions = [action for bucket in group.buckets for action in bucket.actions]
        assert {action.argument for action in actions if action.op is Op.GROUP} <= added
        added.add(group_id)
    assert added == wanted.groups.keys()


def test_a_link_without_a_port_gives_way_to_a_backup():
    unplugged = Wiring(links=((LOWER, 3),))

    compiled = tables(route(B, over(UPPER), backups=[over(LOWER, 0)]), wiring=unplugged)

    assert route_actions(compiled)[-1].argument == 3


def test_a_link_without_a_port_leaves_its_share_to_its_own_backup():
    unplugged = Wiring(links=((LOWER, 3), (AC, 5)))

    compiled = tables(route(B, over(UPPER, 1, backup=over(AC)), over(LOWER, 3)), wiring=unplugged)

    (select,) = compiled.groups.values()
    assert [(b.weight, b.watch_port) for b in select.buckets] == [(64, 5), (191, 3), (1, 3)]


def test_every_slot_can_have_a_backup_and_full_stacks():
    buckets = [
        over(UPPER, push=[16, 100 + n, 400 + n], backup=over(AC, push=[17, 100 + n, 700 + n]))
        for n in range(256)
    ]

    assert len(tables(route(B, *buckets)).groups) == 1 + 256 * 5


def test_a_new_rate_changes_the_meter_alone():
    def metered(mbps):
        return tables(route(B, over(UPPER)), limits=[limit(B, mbps, metered=True), limit(C, 1)])

    changes = diff(metered(1), metered(2))

    assert len(changes) == 1
    assert list(changes.modified_meters.values()) == [(2040, 510)]


def test_the_epoch_can_be_read_from_the_tables():
    assert [epoch_in(tables(epoch=epoch)) for epoch in (0, 2**64 - 1)] == [0, 2**64 - 1]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"routes": [route(B, over(CB))]}, "10.0.2.0/24: link 'c-b' does not end at this site"),
        ({"routes": [route(B, over(UPPER, 0))]}, "positive and finite"),
        ({"routes": [route(B, over(UPPER, math.nan))]}, "positive and finite"),
        ({"routes": [route(B, over(UPPER, pop=True))]}, "no label to pop"),
        ({"routes": [route(B, over(UPPER, push=[3]))]}, "3 is not one"),
        ({"routes": [route(B, over(UPPER, push=[16, 17, 18, 19]))]}, "at most 3 labels"),
        ({"routes": [route(B), route(B)]}, "same destination"),
        ({"routes": [route(B, dscp=64)]}, "DSCP 64"),
        ({"routes": [route(B, over(UPPER, backup=over(CB)))]}, "'c-b' does not end"),
        ({"routes": [route(B, over(UPPER, backup=over(AC, pop=True)))]}, "no label to pop"),
        ({"routes": [route(B, ports=(9, 8))]}, "9-8 is not a range of ports"),
        ({"routes": [route(B, ports=(1, 8)), route(B, ports=(8, 9))]}, "both name port 8"),
        ({"arrivals": [selector(B, ports=(1, 8)), selector(B, ports=(2, 3))]}, "two arrivals"),
        ({"limits": [limit(B, math.nan, metered=True)]}, "finite and not negative"),
        ({"limits": [limit(B, 1, metered=True), limit(B, 2, metered=True)]}, "two limits"),
        ({"wiring": Wiring((), (WiredHost("10.0.1.1", "02:00:00:00:00:01", 1),))}, "gateway's"),
        ({"encapsulation": ENCAPSULATION_VXLAN}, "for VxLAN, but the broker is wired for MPLS"),
        ({"wiring": VXLAN["wiring"]}, "for MPLS, but the broker is wired for VxLAN"),
        (VXLAN | {"routes": [route(B, over(UPPER, push=()))]}, "exactly one VNI"),
        (VXLAN | {"routes": [route(B, over(UPPER, push=[1 << 24]))]}, "16777216 is not one"),
        (VXLAN | {"labels": [label(200, over(UPPER))]}, "exactly one VNI"),
        (VXLAN | {"labels": [label(4096)]}, "tunnel ids run from 0 to 4095"),
        ({"labels": [label(HOME)]}, "same label"),
        ({"labels": [label(1 << 20)]}, "1048576 is not one"),
        ({"labels": [label(200, Bucket(weight=1, deliver=True))]}, "label 200: a bucket needs"),
    ],
)
def test_a_malformed_intent_is_named(parts, message):
    with pytest.raises(ValueError, match=message):
        tables(*parts.get("routes", ()), **{k: v for k, v in parts.items() if k != "routes"})
