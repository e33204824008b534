"""SRUF against its plain LP, on the single link failures of the Flexile networks.

python -m benchmarks.segments [NETWORK...]
"""

import sys
import time

from benchmarks.datasets import flexile_network
from benchmarks.plain_segments import plain_program
from nines import Effort, Outcome
from nines.problem import Problem
from nines.schemes.segments.plan import SrufPlan

_LEAST_SPEED_UP = 5


def main() -> None:
    print("network  scenarios     CVaR  plain CVaR   sruf s  plain s  of which solver  ratio")
    for name in sys.argv[1:] or ["ibm"]:
        problem = Problem(flexile_network(name, classes=1))
        singles = [
            Outcome(s.failed, s.probability) for s in problem.scenarios if len(s.failed) == 1
        ]
        scenarios = [Outcome(frozenset(), 1 - sum(s.probability for s in singles)), *singles]
        started = time.process_time()
        cvar = SrufPlan.make(problem, Effort(time_limit=3600)).objective or 0.0
        planned = time.process_time()
        program = plain_program(problem.network, scenarios, problem.availability[0])
        built = time.process_time()
        plain = program.solve().objective
        solved = time.process_time()
        ratio = (solved - built) / (planned - started)  # Building the plain LP is not counted.
        print(
            f"{name:8} {len(scenarios):9} {cvar:8.5f} {plain:11.5f} {planned - started:8.2f} "
            f"{solved - planned:8.2f} {solved - built:16.2f} {ratio:6.1f}"
        )
        if abs(cvar - plain) > 1e-5:
            sys.exit(f"{name}: sruf does not match the plain LP")
        if name == "ibm" and ratio < _LEAST_SPEED_UP:
            sys.exit(f"{name}: sruf must be at least {_LEAST_SPEED_UP} times faster")


if __name__ == "__main__":
    main()
