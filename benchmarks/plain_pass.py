"""The baseline: one scenario's full path LP on HiGHS, the subproblem of the Flexile paper.

    minimise  sum over classes of weight * loss
    for each connected flow:  its tunnels' rates + demand * its class's loss >= demand
    for each arc:             its tunnels' rates <= its capacity, or 0 if it is down

Only right-hand sides differ between scenarios, so a warm start is the paper's reformulation.
"""

import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from nines.problem import Problem

__all__ = ["PlainPass"]

_CLASS_RATIO = 100.0


class PlainPass:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        slots, flows = np.nonzero(problem.usable)
        classes, demand = len(problem.availability), problem.state().demand
        hops = problem.hops[slots, flows]
        tunnels, _ = on_path = np.nonzero(hops < problem.arcs)
        load = sparse.coo_array(
            (np.ones(len(tunnels)), (hops[on_path], tunnels)), (problem.arcs, len(flows))
        )
        carried = sparse.coo_array(
            (np.ones(len(flows)), (flows, np.arange(len(flows)))), (len(demand), len(flows))
        )
        lost = sparse.coo_array((demand, (np.arange(len(demand)), problem.flow_class)))
        blocks: Any = [[carried, lost], [load, None]]
        matrix = sparse.csr_array(sparse.block_array(blocks))

        self._rows = np.arange(matrix.shape[0])
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        highs = self._highs
        highs.setOptionValue("output_flag", False)
        columns, free = len(flows) + classes, np.full(len(self._rows), np.inf)
        highs.addVars(columns, np.zeros(columns), np.full(columns, np.inf))
        weights = _CLASS_RATIO ** -np.arange(classes, dtype=float)
        highs.changeColsCost(classes, np.arange(len(flows), columns, dtype=np.int32), weights)
        highs.addRows(
            len(free), -free, free, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )

    def solve(self, scenario: int, warm: bool) -> float:
        """Returns the seconds that it took."""
        started, highs = time.perf_counter(), self._highs
        state = self._problem.scenario_state(scenario)
        lower = np.append(state.routable, np.full(len(state.capacity), -np.inf))
        upper = np.append(np.full(len(state.demand), np.inf), state.capacity)
        highs.changeRowsBounds(len(lower), self._rows, lower, upper)
        if not warm:
            highs.clearSolver()
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"the plain LP of scenario {scenario} was not solved")
        return time.perf_counter() - started

    def seconds(self) -> tuple[float, str]:
        """One whole pass, warm or cold as a sample of every twentieth scenario finds faster."""
        scenarios = range(len(self._problem.scenarios))
        warm = min((True, False), key=lambda w: sum(self.solve(q, w) for q in scenarios[::20]))
        return sum(self.solve(q, warm) for q in scenarios), "warm" if warm else "cold"
