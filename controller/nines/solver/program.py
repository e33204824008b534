"""A linear or mixed-integer program on HiGHS, built from arrays, with every status checked."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from nines.arrays import Floats, Indices
from nines.errors import SolverError
from nines.threads import run_single_threaded
from nines.tolerances import FEASIBILITY, FITS, NOISE, SAME_SHARE

__all__ = ["Entries", "InfeasibleError", "Program", "Solution", "TimeLimitError"]

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": NOISE,  # The default drops coefficients of 1e-9 with only a warning.
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": FEASIBILITY,
    "mip_feasibility_tolerance": FEASIBILITY,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": SAME_SHARE,
}
_PRIMAL, _EQUILIBRATION = 4, 2
_RESCALED: dict[str, float | str] = {"simplex_scale_strategy": _EQUILIBRATION, "presolve": "on"}
_LINEAR_RETRIES: tuple[dict[str, float | str], ...] = (
    {"simplex_strategy": _PRIMAL},  # The dual simplex perturbs costs, and may fail to undo that.
    _RESCALED,
    _RESCALED | {"solver": "ipm"},
    _RESCALED | {"dual_feasibility_tolerance": SAME_SHARE},
)
_INTEGER_RETRIES: tuple[dict[str, float | str], ...] = (
    {"presolve": "off"},
    {"mip_feasibility_tolerance": FITS},
)
_STOPPED = (_Status.kTimeLimit, _Status.kSolutionLimit)
_ANSWERED = (_Status.kOptimal, _Status.kInfeasible, _Status.kModelEmpty, *_STOPPED)


class InfeasibleError(SolverError):
    """No solution satisfies the constraints."""


class TimeLimitError(SolverError):
    """Time ran out before there was any solution."""


class Entries(NamedTuple):
    """Coefficients, given as three arrays that broadcast to one shape.

    The index of whatever is being added counts from 0; the other is the program's own.
    """

    rows: ArrayLike
    columns: ArrayLike
    values: ArrayLike = 1.0


@dataclass(frozen=True, slots=True)
class Solution:
    values: Floats
    duals: Floats
    objective: float
    bound: float
    """No solution has a lower objective."""


class Program:
    """Minimises. A program can be changed and solved again from its last basis."""

    def __init__(self, **options: float | str) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._integer = False
        self.configure(**(_OPTIONS | options))

    def configure(self, **options: float | str) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set {name}")

    def add_columns(
        self,
        count: int,
        *entries: Entries,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        integer: bool = False,
    ) -> Indices:
        first = self._highs.getNumCol()
        matrix = _compress(count, [(e.columns, e.rows, e.values) for e in entries])
        vectors = (_spread(vector, count) for vector in (cost, lower, upper))
        _check(self._highs.addCols(count, *vectors, *matrix), "add columns")
        columns = np.arange(first, first + count)
        if integer and count:
            kinds = np.full(count, highspy.HighsVarType.kInteger, dtype=np.uint8)
            _check(self._highs.changeColsIntegrality(count, columns, kinds), "mark integers")
            self._integer = True
        return columns

    def add_rows(
        self,
        count: int,
        *entries: Entries,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> Indices:
        first = self._highs.getNumRow()
        bounds = _spread(lower, count), _spread(upper, count)
        _check(self._highs.addRows(count, *bounds, *_compress(count, entries)), "add rows")
        return np.arange(first, first + count)

    def set_cost(self, columns: Indices, cost: ArrayLike) -> None:
        count = len(columns)
        _check(self._highs.changeColsCost(count, columns, _spread(cost, count)), "change costs")

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        count = len(columns)
        bounds = _spread(lower, count), _spread(upper, count)
        _check(self._highs.changeColsBounds(count, columns, *bounds), "change bounds")

    def set_row_bounds(self, rows: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        count = len(rows)
        bounds = _spread(lower, count), _spread(upper, count)
        _check(self._highs.changeRowsBounds(count, rows, *bounds), "change row bounds")

    def suggest(self, columns: Indices, values: ArrayLike) -> None:
        """Offer values of some columns for a mixed-integer search to start from."""
        count = len(columns)
        _check(self._highs.setSolution(count, columns, _spread(values, count)), "take a start")

    def solve(self, time_limit: float = math.inf) -> Solution:
        """The optimum, or for a mixed-integer program the best solution found in time."""
        highs = self._highs
        status = self._run_until_answered(time.monotonic() + time_limit)
        if status == _Status.kModelEmpty:
            return Solution(np.zeros(0), np.zeros(highs.getNumRow()), 0.0, 0.0)
        if status == _Status.kInfeasible:
            raise InfeasibleError("the constraints cannot all hold")
        solution = highs.getSolution()
        if status in _STOPPED:
            if not (self._integer and solution.value_valid):
                raise TimeLimitError("time ran out before the solver had a solution")
        elif status != _Status.kOptimal:
            raise SolverError(f"HiGHS stopped with: {highs.modelStatusToString(status)}")
        objective = highs.getObjectiveValue()
        bound = highs.getInfo().mip_dual_bound if self._integer else objective
        return Solution(np.array(solution.col_value), np.array(solution.row_dual), objective, bound)

    def _run_until_answered(self, deadline: float) -> _Status:
        """While HiGHS gives up, start afresh by another method. It must say "infeasible" twice."""
        status = self._run(deadline)
        if status in _ANSWERED and status != _Status.kInfeasible:
            return status
        for options in _INTEGER_RETRIES if self._integer else _LINEAR_RETRIES:
            usual = {name: self._highs.getOptionValue(name)[1] for name in options}
            self._highs.clearSolver()
            self.configure(**options)
            status = self._run(deadline)
            self.configure(**usual)
            if status in _ANSWERED:
                break
        return status

    def _run(self, deadline: float) -> _Status:
        # The clock of a linear program runs on over all its solves.
        spent = 0 if self._integer else self._highs.getRunTime()
        self.configure(time_limit=spent + max(deadline - time.monotonic(), 0))
        if self._integer or self._highs.getNumNz() > 200_000:
            self._run_interruptibly()
        else:
            run_single_threaded(self._highs)
        status: _Status = self._highs.getModelStatus()
        return status

    def _run_interruptibly(self) -> None:
        """Python handles Ctrl-C only between bytecodes, so a long solve needs its own thread."""
        stopping = False

        def poll(event: Any) -> None:
            event.interrupt(stopping)

        highs = self._highs
        hooks = highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt
        for hook in hooks:
            hook.subscribe(poll)
        with ThreadPoolExecutor(1) as thread:
            try:
                thread.submit(run_single_threaded, highs).result()
            finally:
                stopping = True
        for hook in hooks:
            hook.unsubscribe(poll)


def _check(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused to {action}")


def _spread(values: ArrayLike, count: int) -> Floats:
    return np.full(count, values, dtype=float)


def _compress(
    count: int, blocks: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]]
) -> tuple[int, Indices, Indices, Floats]:
    """Turn blocks of (major, minor, value) into the compressed form that HiGHS takes."""
    if not blocks:
        return 0, np.zeros(count, np.intp), np.zeros(0, np.intp), np.zeros(0)
    shaped = [np.broadcast_arrays(*block) for block in blocks]
    major, minor, values = (np.concatenate(part, axis=None) for part in zip(*shaped, strict=True))
    order = np.flatnonzero(values)
    order = order[np.argsort(major[order], kind="stable")]
    starts = np.searchsorted(major[order], np.arange(count))
    return len(order), starts, minor[order].astype(np.intp), values[order].astype(float)
