"""The paper's formulation (I), whole, as one mixed-integer program. It suits small networks.

maximise  sum of weight * share of each open class
for each flow:               its drops fit in its slack                             (3)
for each scenario and flow:  rate / demand >= its class's share - its most * dropped  (4, 5)
for each scenario and arc:   the tunnels' rates fit in its capacity                 (6)
"""

import numpy as np

from nines.arrays import Floats
from nines.errors import InputError
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.master import Proposal
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.subproblems import Goal
from nines.solver import Entries, Program
from nines.tolerances import FITS

__all__ = ["solve_exactly"]

_MAX_COLUMNS = 1_000_000


def solve_exactly(
    requirements: Requirements, goal: Goal, weights: Floats, gap: float, seconds: float
) -> Proposal:
    problem = requirements.problem
    if (size := int(problem.usable.sum()) * len(problem.scenarios)) > _MAX_COLUMNS:
        raise InputError(
            f"{problem.network.name}: the exact program would have {size:,} columns, and the "
            f"limit is {_MAX_COLUMNS:,}; use the default method"
        )
    program = Program(mip_abs_gap=gap)
    least = goal.at(0.0).shares
    shares = program.add_columns(len(weights), cost=-weights, lower=least, upper=goal.shares)
    coverage = program.add_rows(len(requirements.slack), upper=1)
    binaries = []
    for scenario, probability in enumerate(problem.probability):
        state = problem.scenario_state(scenario)
        slots, owners = np.nonzero(state.live & (state.demand > 0))
        parts = program.add_columns(len(owners))
        unit = np.minimum(state.demand[owners], problem.width[slots, owners])
        given = Entries(owners, parts, unit / state.demand[owners])
        hops = problem.hops[slots, owners]
        tunnels, _ = on_path = np.nonzero(hops < problem.arcs)
        load = Entries(
            hops[on_path], parts[tunnels], unit[tunnels] / problem.arc_scale[hops[on_path]]
        )
        program.add_rows(problem.arcs, load, upper=state.capacity / problem.arc_scale + FITS)

        owed = requirements.owed(goal.shares) & (state.routable > 0)
        floor = requirements.rates(scenario, state, goal.shares, np.zeros_like(owed))
        floor = np.divide(floor, state.demand, np.zeros_like(floor), where=floor > 0)
        program.add_rows(len(owed), given, lower=floor)

        flows = np.flatnonzero(owed & ~requirements.forced(scenario, state))
        spent = Entries(
            coverage[flows], np.arange(len(flows)), probability / requirements.slack[flows]
        )
        drops = program.add_columns(len(flows), spent, upper=1, integer=True)
        binaries.append((flows, drops))
        program.add_rows(
            len(owed),
            given,
            Entries(np.flatnonzero(owed), shares[problem.flow_class[owed]], -1),
            Entries(flows, drops, goal.shares[problem.flow_class[flows]]),
            lower=0,
        )

    solution = program.solve(seconds)
    dropped = FlowSets(len(requirements.slack))
    for scenario, (flows, drops) in enumerate(binaries):
        chosen = flows[solution.values[drops] > 0.5]
        dropped[scenario] = np.isin(np.arange(len(requirements.slack)), chosen)
    return Proposal(
        dropped, goal.at(solution.values[shares].clip(0, goal.shares)).shares, -solution.bound
    )
