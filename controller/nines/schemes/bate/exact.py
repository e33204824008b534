"""The admission problem of Appendix A, solved exactly: the reference for ``placing``.

    find a share for each tunnel of each pair, and for each claim the patterns it gives up
    for each pair and pattern:        the shares on live tunnels + given up >= 1
    for each claim:                   the probability given up <= what its target allows
    for each arc and busiest instant: the load <= capacity

Admission is first come, first served, so every claim must be kept and there is nothing to maximise.
A binary for each pattern, where the paper has one for each scenario, gives the same answers.
"""

import math
from collections.abc import Sequence

import numpy as np

from nines.arrays import Floats, Indices
from nines.errors import SolverError
from nines.scenarios import ROUNDING
from nines.schemes.bate.claims import (
    MEMBERS,
    Claim,
    Reservation,
    alive,
    busiest_instants,
    peak_load,
)
from nines.schemes.bate.tunnel_availability import SLOTS
from nines.solver import Entries, InfeasibleError, Program
from nines.tolerances import FITS, SAME_SHARE

__all__ = ["add_shares", "limit_loads", "reserve_exactly"]


def reserve_exactly(
    capacity: Floats, claims: Sequence[Claim], *, time_limit: float = math.inf, nodes: int = 10**9
) -> list[Reservation] | None:
    """Reservations that keep all the claims, or None if none exist.

    Raises ``TimeLimitError`` if the search runs out of time or nodes before it knows.
    """
    if not all(claim.is_met_by(claim.ceiling) for claim in claims):
        return None
    program = Program(mip_max_nodes=nodes)
    shares = [add_shares(program, claim) for claim in claims]
    for claim, columns in zip(claims, shares, strict=True):
        _add_promise(program, claim, columns)
    for present in alive(claims, busiest_instants(claims)):
        chosen = np.flatnonzero(present).tolist()
        limit_loads(program, capacity, [claims[i] for i in chosen], [shares[i] for i in chosen])
    try:
        values = program.solve(time_limit).values.clip(0, 1)
    except InfeasibleError:
        return None
    found = [Reservation(c, values[columns]) for c, columns in zip(claims, shares, strict=True)]
    if not all(reservation.kept for reservation in found):
        raise SolverError("the solver's reservations miss a target when checked exactly")
    if np.any(peak_load(found, len(capacity)) > capacity * (1 + FITS)):
        raise SolverError("the solver's reservations overload a link when checked exactly")
    return found


def add_shares(program: Program, claim: Claim) -> Indices:
    """A column for the share on each tunnel, shaped ``(pairs, SLOTS)``."""
    exists = claim.paths.crossing.any(axis=2)
    return program.add_columns(exists.size, upper=exists.ravel()).reshape(-1, SLOTS)


def limit_loads(
    program: Program, capacity: Floats, claims: Sequence[Claim], shares: Sequence[Indices]
) -> None:
    """A row for each arc, scaled so that the solver's tolerance is a share of its capacity. A
    tunnel that could carry only a negligible share of its rate is barred instead."""
    scale, entries = np.where(capacity > 0, capacity, 1), []
    for claim, columns in zip(claims, shares, strict=True):
        crossing = claim.paths.crossing
        too_thin = capacity < SAME_SHARE * claim.rates[:, None, None]
        barred = np.asarray((crossing & too_thin).any(axis=2))
        program.set_bounds(columns[barred], 0, 0)
        pairs, slots, arcs = np.nonzero(crossing & ~barred[:, :, None])
        entries.append(Entries(arcs, columns[pairs, slots], claim.rates[pairs] / scale[arcs]))
    program.add_rows(len(capacity), *entries, upper=capacity.clip(min=0) / scale)


def _add_promise(program: Program, claim: Claim, shares: Indices) -> None:
    connected = claim.paths.live.all(axis=1)
    live, probability = claim.paths.live[connected], claim.paths.probability[connected]
    allowance = max(claim.ceiling - claim.target, 0) + ROUNDING / 2
    optional = probability <= allowance
    given_up = program.add_columns(len(live), upper=optional, integer=True)
    rows = np.arange(live.size).reshape(live.shape)
    program.add_rows(
        live.size,
        Entries(rows[:, :, None], shares, MEMBERS[live]),
        Entries(rows, given_up[:, None]),
        lower=1,
    )
    program.add_rows(1, Entries(0, given_up, optional * probability / allowance), upper=1)
