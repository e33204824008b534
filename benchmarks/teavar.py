"""``teavar`` against its plain linear program on the same solver.

    python -m benchmarks.teavar [NETWORK...]

Exits 1 unless the objectives agree and the plan is at least five times faster.
"""

import sys
import time

import numpy as np

from benchmarks.datasets import flexile_network
from nines import Effort
from nines.cli.shell import print_table
from nines.problem import Problem
from nines.schemes.cvar.teavar import TeavarPlan
from nines.solver import Entries, Program

_LEAST_RATIO = 5
_METHODS = ("simplex", "ipm")


def plain_program(problem: Problem, method: str) -> Program:
    """Table 1 of the paper: a row for every flow in every scenario. One more scenario, in which
    nothing is live, stands for the time that the others do not cover."""
    program = Program(
        solver=method, primal_feasibility_tolerance=1e-7, dual_feasibility_tolerance=1e-7
    )
    reserved = program.add_columns(problem.usable.size).reshape(problem.shape)
    slots, flows, hops = np.nonzero(problem.hops < problem.arcs)
    crossing = Entries(problem.hops[slots, flows, hops], reserved[slots, flows])
    program.add_rows(problem.arcs, crossing, upper=problem.capacity)

    probability = np.append(problem.probability, 1 - problem.probability.sum())
    var = program.add_columns(1, cost=1)
    excess = program.add_columns(len(probability), cost=probability / (1 - problem.availability[0]))
    live = [problem.scenario_state(index).live for index in range(len(problem.scenarios))]
    demand, rows = problem.state().demand, np.arange(problem.shape[1])
    for column, tunnels in zip(excess, [*live, np.zeros(problem.shape)], strict=True):
        carried = Entries(rows, reserved, tunnels / demand)
        program.add_rows(len(rows), Entries(rows, var), Entries(rows, column), carried, lower=1)
    return program


def main() -> None:
    rows, met = [], True
    for name in sys.argv[1:] or ["ibm"]:
        problem = Problem(flexile_network(name, 1))
        started = time.process_time()
        objective = TeavarPlan.make(problem, Effort(time_limit=3600)).objective or 0.0
        seconds = time.process_time() - started
        rows.append([name, "teavar", f"{objective:.7f}", f"{seconds:.2f} s", ""])
        for method in _METHODS:
            program = plain_program(problem, method)
            started = time.process_time()  # Building the plain program is not counted.
            plain = program.solve().objective
            ratio = (time.process_time() - started) / seconds
            times = f"{ratio * seconds:.2f} s", f"{ratio:.1f}"
            rows.append([name, f"plain LP, {method}", f"{plain:.7f}", *times])
            met &= ratio >= _LEAST_RATIO and abs(plain - objective) < 1e-6
    print_table(["network", "method", ">CVaR", ">CPU time", ">times teavar's"], rows)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
