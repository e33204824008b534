"""What everyone may send while some links are down. Capacity goes, in this order, to:

1. requests whose reservations survive, within those reservations;
2. the floors of the standing flows;
3. the other requests, whole, by value (§3.4);
4. the requests still left, in part, by value;
5. the standing flows, up to what their scheme would give them.

Admission made sure that the first two fit together, and every promise rests on them alone.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nines.admission.backup_allocation import allocate_exactly, allocate_greedily, by_value, fill
from nines.admission.book import Book
from nines.admission.delivery import Delivery, Service
from nines.admission.set_aside import split_load
from nines.admission.supply import Supply
from nines.allocation import Allocation, TunnelAllocation
from nines.arrays import Floats
from nines.errors import SolverError
from nines.problem import State
from nines.schemes.bate.claims import MEMBERS
from nines.schemes.bate.plan import share_above
from nines.schemes.bate.tunnel_availability import impaired
from nines.solver import waterfill
from nines.tolerances import FEASIBILITY, NOISE, SAME_SHARE

__all__ = ["prepare", "recover"]


def recover(
    book: Book,
    failed: Iterable[str],
    now: float,
    *,
    matrix: str | None = None,
    exact: bool = False,
    planned: Allocation | None = None,
) -> Delivery:
    """The rates while these links or sub-links are down, or none. It is looked up if prepared.

    ``planned`` is the plan's own answer to the same failure, if the caller has it already.
    """
    supply, active = book.supply, book.active(now)
    problem = supply.plan.problem
    state = problem.state(failed, matrix)
    backup = book.backups.get((tuple(b.request.name for b in active), state.failed))
    if backup and state.matrix == problem.usual_matrix:
        backup.standing.attach(problem)
        return backup

    if planned is None:
        planned = supply.plan.respond(state.failed, matrix=state.matrix)
    elif (planned.failed, planned.matrix) != (state.failed, state.matrix):
        raise ValueError("`planned` answers another failure or traffic matrix")
    if not active:
        return Delivery({}, planned)

    room = capacity = state.capacity * problem.unit
    down, shares = impaired(supply.network, state.failed), {}
    for booking in active:
        held = booking.reservation
        if held.carries(live := held.claim.paths.surviving(down)):
            shares[booking.request.name], room = fill(held.claim, room, held.shares * MEMBERS[live])
    critical = set(shares)

    fallback = planned.fallback
    try:
        floors = supply.floors(state, planned)
    except SolverError as error:
        floors, fallback = _on_own_tunnels(planned, supply.floor_rates(state, planned)), str(error)
    floors = _within(supply, floors + book.reserved_flows.floors(state), room)
    floor_load = split_load(problem, floors) * problem.unit
    room = (room - floor_load).clip(min=0)

    hit = [booking for booking in active if booking.request.name not in critical]
    rerouted = (allocate_exactly if exact else allocate_greedily)(hit, room)
    for booking in sorted(by_value(hit), key=lambda b: b.request.name not in rerouted):
        name = booking.request.name
        shares[name], room = fill(booking.reservation.claim, room, rerouted.get(name))

    services, loads = {}, np.zeros(problem.arcs)
    for booking in active:
        name = booking.request.name
        whole = bool(shares[name].sum(axis=1).min() >= 1 - SAME_SHARE)
        services[name] = Service(booking.spread(shares[name]), whole, name in critical)
        loads += replace(booking.reservation, shares=shares[name]).load
    left = replace(state, capacity=(capacity - loads).clip(min=0) / problem.unit)
    if not fallback and _fits_beside(planned, state, left, floors):
        return Delivery(services, planned)
    try:
        split = _reallocate(supply, planned, left, floors)
    except SolverError as error:
        split, fallback = _fill_above(planned, left, floors), str(error)
    standing = TunnelAllocation(problem, state, split, floors.sum(axis=0) > 0)
    standing.fallback = fallback
    return Delivery(services, standing)


def prepare(
    book: Book, now: float, *, outages: Iterable[Iterable[str]] | None = None, exact: bool = False
) -> Book:
    """The book with backups for the requests active now: by default for no failure and for each
    single link's. ``exact`` takes the paper's mixed-integer program in place of Algorithm 2."""
    network, bare = book.supply.network, replace(book, backups={})
    if outages is None:
        outages = [(), *([link.id] for link in network.links)]
    active = tuple(booking.request.name for booking in book.active(now))
    backups = {
        (active, outage): recover(bare, outage, now, exact=exact)
        for outage in map(network.outage, outages)
    }
    return replace(book, backups={**book.backups, **backups})


def _within(supply: Supply, split: Floats, room: Floats) -> Floats:
    """Trim a split to the room. It fits already, unless a schedule reported squeezed flows."""
    load = split_load(supply.plan.problem, split) * supply.plan.problem.unit
    excess = np.divide(load - room, load, np.zeros_like(load), where=(load > room) & (load > 0))
    if not excess.any():
        return split
    worst = np.append(excess, 0)[supply.plan.problem.hops].max(axis=2)
    return np.asarray(split * (1 - worst).clip(min=0))


def _on_own_tunnels(planned: Allocation, rates: Floats) -> Floats:
    """A part of the plan's answer, on the tunnels that the answer uses."""
    assert isinstance(planned, TunnelAllocation)
    whole = planned.rates
    return np.asarray(planned.split * np.divide(rates, whole, 0 * whole, where=whole > 0))


def _fits_beside(planned: Allocation, state: State, left: State, floors: Floats) -> bool:
    """Whether the plan's own answer fits in what the requests leave, and keeps the floors."""
    unit = planned.problem.unit
    fits = np.all(planned.arc_loads() / unit <= left.capacity + NOISE * state.capacity)
    return bool(fits and np.all(planned.rates / unit >= floors.sum(axis=0) * (1 - FEASIBILITY)))


def _reallocate(supply: Supply, planned: Allocation, left: State, floors: Floats) -> Floats:
    """The plan's rates on other tunnels if they fit; else the floors first, and the rest fairly."""
    least = floors.sum(axis=0)
    left = replace(left, demand=np.maximum(planned.rates / planned.problem.unit, least))
    usual = planned.split if isinstance(planned, TunnelAllocation) else None
    if not (router := supply.routes.settle(left, left.routable, usual)):
        router = share_above(supply.routes, left, least)
        router = supply.routes.settle(left, router.rates, usual) or router
    return router.split()


def _fill_above(planned: Allocation, left: State, floors: Floats) -> Floats:
    """Without the solver: the floors as they lie, and what fits of the rest of the plan's rates."""
    problem = planned.problem
    lacking = (planned.rates / problem.unit - floors.sum(axis=0)).clip(min=0)
    room = (left.capacity - split_load(problem, floors)).clip(min=0)
    return floors + waterfill(problem, replace(left, capacity=room, demand=lacking))
