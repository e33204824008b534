"""Reservations for many claims at once: a linear program, repaired until it keeps every promise.

Each pair takes a mixture of the shapes that meet its claim's target, or of those and the
reservation it has:

    maximise level, then minimise the bandwidth held
    for each pair of a new claim:     its weights sum to level <= 1
    for each pair of a held claim:    its weights sum to 1
    for each arc and busiest instant: the weighted loads <= the capacity that fixed claims leave

No set of reservations reaches a higher level, so a level below 1 proves that the claims do not
fit. But a mixture of good shapes can miss the target, as it needs the tunnels of all of them. A
basic solution mixes for few claims. Each that misses is told to carry a pattern which it loses, by
barring the shapes that do not, and the program is solved again. The search backs out of a few
dead ends, so it can miss reservations that exist, but never returns any that break a promise.

The paper's program (7) bounds the expected share of the rate instead, which promises nothing
about the probability of getting all of it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.errors import SolverError
from nines.schemes.bate.claims import (
    MEMBERS,
    Claim,
    Reservation,
    alive,
    busiest_instants,
    carrying_sets,
    loads_at,
    peak_load,
)
from nines.solver import Entries, Program, Solution
from nines.tolerances import FEASIBILITY, FITS, NOISE, OVERLOAD

__all__ = ["Packing", "may_fit", "pack"]

_LEVEL_WEIGHT = 1e4  # Against a bandwidth cost of about 1.
_MAX_CHOICES = 6
_MAX_DIVES = 12
_FEW_PAIRS = 3


class Packing(NamedTuple):
    level: float
    """The share of their rates that the new claims got."""
    new: list[Reservation]
    moved: list[Reservation]
    """In the order of the movable reservations; one that stays is the same object."""


def pack(
    capacity: Floats,
    new: Sequence[Claim] = (),
    movable: Sequence[Reservation] = (),
    fixed: Sequence[Reservation] = (),
    *,
    least: float = 1.0,
    move_penalty: float = 1.0,
) -> Packing | None:
    """Reserve for the new claims at least this share of their rates, or return None.

    Staying put costs a movable reservation ``1 - move_penalty`` of the bandwidth that it holds.
    """
    if not new and not movable:
        return Packing(1.0, [], [])
    if not all(len(shapes) for claim in new for shapes in claim.shapes):
        return None
    return _Mixtures(capacity, new, movable, fixed, move_penalty).repair(least)


def may_fit(capacity: Floats, claims: Sequence[Claim]) -> bool:
    """False only if the linear program proves that no reservations keep all these claims."""
    if not all(len(shapes) for claim in claims for shapes in claim.shapes):
        return False
    try:
        return _Mixtures(capacity, claims, (), (), 1.0).highest_level() >= 1 - OVERLOAD
    except SolverError:
        return True


class _Mixtures:
    def __init__(
        self,
        capacity: Floats,
        new: Sequence[Claim],
        movable: Sequence[Reservation],
        fixed: Sequence[Reservation],
        move_penalty: float,
    ) -> None:
        self._new, self._movable = len(new), movable
        self._claims = claims = [*new, *(held.claim for held in movable)]
        self._first_pair = np.cumsum([0, *(len(claim.rates) for claim in claims)])
        self._claim_of = np.repeat(np.arange(len(claims)), np.diff(self._first_pair))
        self._growing = self._claim_of < len(new)

        options = [shapes for claim in new for shapes in claim.shapes]
        for held in movable:
            options += map(np.vstack, zip(held.shares, held.claim.shapes, strict=True))
        self._shapes = np.concatenate(options)
        self._carries = carrying_sets(self._shapes)
        self._first_column = np.cumsum([0, *map(len, options)])
        self._pair_of = np.repeat(np.arange(len(options)), np.diff(self._first_column))
        full_loads = (
            rate * crossing
            for claim in claims
            for rate, crossing in zip(claim.rates, claim.paths.crossing, strict=True)
        )
        loads = np.concatenate(
            [option @ load for option, load in zip(options, full_loads, strict=True)]
        )

        # A column counts in units of the most weight that fits. So the solver's tolerance is a
        # share of each capacity, even where a rate is a billion times that.
        fitting = np.divide(
            capacity, loads, np.ones_like(loads), where=loads > capacity.clip(min=0)
        )
        self._units = units = fitting.min(axis=1).clip(min=0)
        self._capacity, self._fixed = capacity, fixed

        cost = loads.sum(axis=1)
        cost /= cost.mean() * len(options)
        cost[self._first_column[:-1][~self._growing]] *= 1 - move_penalty
        self._program = program = Program(presolve="off", dual_feasibility_tolerance=1e-7)
        program.add_columns(len(cost), cost=cost * units)
        self._level = program.add_columns(1, cost=-_LEVEL_WEIGHT, upper=1)
        program.add_rows(
            len(options),
            Entries(self._pair_of, np.arange(len(cost)), units),
            Entries(np.flatnonzero(self._growing), self._level, -1),
            lower=~self._growing,
            upper=~self._growing,
        )
        self._add_capacities(capacity, loads * units[:, None], fixed)

        self._required: Mask = np.zeros((len(options), len(MEMBERS)), dtype=bool)

    def _add_capacities(
        self, capacity: Floats, loads: Floats, fixed: Sequence[Reservation]
    ) -> None:
        instants = busiest_instants([*self._claims, *(held.claim for held in fixed)])
        rooms = (capacity - loads_at(fixed, instants, len(capacity))).clip(min=0)
        columns, arcs = np.nonzero(loads)
        scale = np.where(capacity > 0, capacity, 1)
        values = loads[columns, arcs] / scale[arcs]
        owners = self._claim_of[self._pair_of[columns]]
        for room, present in zip(rooms, alive(self._claims, instants), strict=True):
            if (now := present[owners]).any():
                entries = Entries(arcs[now], columns[now], values[now])
                self._program.add_rows(len(room), entries, upper=room / scale)

    def highest_level(self) -> float:
        """Before any repair, and whatever bandwidth it takes."""
        self._program.set_cost(np.arange(len(self._shapes)), 0)
        return self._level_of(self._program.solve())

    def repair(self, least: float) -> Packing | None:
        """Depth first: a dead end goes back to the latest branch that was passed over."""
        untried = [self._required.copy()]
        for _ in range(_MAX_DIVES):
            if not untried:
                break
            self._require(slice(0, len(self._required)), untried.pop())
            if packing := self._dive(least * (1 - FEASIBILITY), untried):
                return packing
        return None

    def _dive(self, least: float, untried: list[Mask]) -> Packing | None:
        solution = self._solve(least)
        checked = np.zeros_like(self._required)
        while solution:
            shares = self._shares(solution)
            carried = carrying_sets(shares)
            for index in np.unique(self._claim_of[(carried != checked).any(axis=1)]).tolist():
                pairs = self._pairs(index)
                reservation = Reservation(self._claims[index], shares[pairs])
                if not reservation.kept:
                    break
                checked[pairs] = carried[pairs]
            else:
                return self._trimmed(self._packing(self._level_of(solution), shares), least)
            if not (trials := self._branch(index, reservation, self._level_of(solution), least)):
                break
            solution, required = trials.pop()
            self._require(pairs, required[pairs])
            untried += [required for _, required in trials]
        return None

    def _branch(
        self, index: int, reservation: Reservation, level: float, least: float
    ) -> list[tuple[Solution, Mask]]:
        """Solve again with each branch. Returns those that work, the best last."""
        pairs, trials = self._pairs(index), []
        before = self._required[pairs].copy()
        for patterns in _branches(reservation):
            self._require(pairs, required := before | self._sets(index, patterns))
            if (required != before).any() and (solution := self._solve(least)):
                trials.append((solution, self._required.copy()))
                many = len(reservation.shares) > _FEW_PAIRS
                if many and self._level_of(solution) >= level - FEASIBILITY:
                    return trials[-1:]
        return sorted(trials, key=lambda trial: -trial[0].objective)

    def _sets(self, index: int, patterns: Indices | Mask) -> Mask:
        """The sets of tunnels that each pair has in these patterns."""
        live = self._claims[index].paths.live[patterns]
        sets = np.zeros((live.shape[1], len(MEMBERS)), dtype=bool)
        sets[np.arange(live.shape[1]), live] = True
        return sets

    def _require(self, pairs: slice, sets: Mask) -> None:
        self._required[pairs] = sets
        columns = np.arange(self._first_column[pairs.start], self._first_column[pairs.stop])
        barred = (self._required[self._pair_of[columns]] & ~self._carries[columns]).any(axis=1)
        self._program.set_bounds(columns, 0, np.where(barred, 0, np.inf))

    def _pairs(self, index: int) -> slice:
        return slice(self._first_pair[index], self._first_pair[index + 1])

    def _solve(self, least: float) -> Solution | None:
        try:
            solution = self._program.solve()
        except SolverError:  # Infeasible, or no method could tell: either way, promise nothing.
            return None
        return solution if self._level_of(solution) >= least else None

    def _level_of(self, solution: Solution) -> float:
        return float(solution.values[self._level[0]])

    def _shares(self, solution: Solution) -> Floats:
        weights = solution.values[: len(self._shapes)] * self._units
        weights = np.where(weights > NOISE * self._level_of(solution), weights, 0)
        weights /= np.bincount(self._pair_of, weights)[self._pair_of]
        return np.add.reduceat(weights[:, None] * self._shapes, self._first_column[:-1])

    def _packing(self, level: float, shares: Floats) -> Packing:
        level = 1.0 if level >= 1 - FEASIBILITY else level
        new = [
            Reservation(replace(claim, rates=claim.rates * level), shares[self._pairs(index)])
            for index, claim in enumerate(self._claims[: self._new])
        ]
        moved = []
        for index, held in enumerate(self._movable, self._new):
            found = shares[self._pairs(index)]
            stays = np.abs(found - held.shares).max() < NOISE
            moved.append(held if stays else Reservation(held.claim, found))
        return Packing(level, new, moved)

    def _trimmed(self, packing: Packing, least: float) -> Packing | None:
        """Checked by arithmetic: where an arc is overloaded, the new claims give way."""
        capacity, arcs = self._capacity, len(self._capacity)
        others = [*packing.moved, *self._fixed]
        load = peak_load([*packing.new, *others], arcs)
        over = load > np.maximum(capacity * (1 + FITS), peak_load(self._fixed, arcs))
        if not over.any():
            return packing
        room, wanted = (
            (capacity - peak_load(others, arcs))[over],
            peak_load(packing.new, arcs)[over],
        )
        if room.min() <= 0 or (share := float((room / wanted).min())) * packing.level < least:
            return None
        new = [
            Reservation(replace(held.claim, rates=held.claim.rates * share), held.shares)
            for held in packing.new
        ]
        return Packing(packing.level * share, new, packing.moved)


def _branches(reservation: Reservation) -> Iterator[Indices]:
    """Lost patterns to win back. Any reservation that meets the target carries one of the likeliest
    few. Many pairs can lose thousands, so for them the first branch is enough at once."""
    claim = reservation.claim
    live, probability = claim.paths.live, claim.paths.probability
    lost = np.flatnonzero(live.all(axis=1) & ~reservation.carries(live))
    regained = np.cumsum(probability[lost])
    if len(claim.rates) > _FEW_PAIRS:
        short = np.count_nonzero(~claim.is_met_by(reservation.availability + regained))
        if short:
            yield lost[: short + 1]
    affordable = int(claim.is_met_by(claim.ceiling - regained).sum())
    for position in range(min(affordable + 1, len(lost), _MAX_CHOICES)):
        yield lost[position : position + 1]
