"""One scheme on one network, in a process of its own, so that its time limit can be enforced."""

import pickle
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from nines.analysis.evaluation import evaluate
from nines.analysis.scorecard import Scorecard, least_availabilities, score
from nines.errors import InputError, SolverError
from nines.model import Network
from nines.schemes import Effort, Scheme, make_plan, scheme_class
from nines.solver import TimeLimitError
from nines.subprocesses import ChildProcess
from nines.workers import open_workers

__all__ = ["SchemeRun", "Status", "run_scheme"]

_SETTLE_AFTER = 0.8
"""A scheme is asked for its best plan so far after this share of its time."""
_START_SECONDS = 300.0
_POLL_SECONDS = 0.1


class Status(StrEnum):
    DONE = "done"
    CUT_SHORT = "cut short"
    """It settled for its best plan so far."""
    PARTIAL = "partial"
    """It has figures, but some are missing or are not the scheme's own."""
    TIMED_OUT = "timed out"
    REFUSED = "refused"
    """It does not take a network like this."""
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class SchemeRun:
    scheme: str
    status: Status
    reason: str = ""
    plan_seconds: float | None = None
    score: Scorecard | None = None
    by_scale: dict[float, tuple[float, ...]] = field(default_factory=dict)
    """For each multiple of the demand that it got through, the classes' least availabilities."""


class _EndedError(Exception):
    """A stage gave no result. The arguments are a status and a reason."""


def run_scheme(
    network: Network,
    scheme: Scheme,
    effort: Effort,
    scales: Sequence[float] = (),
    scheduler: str | None = None,
    cancelled: threading.Event | None = None,
) -> SchemeRun:
    """Plan, evaluate, and do both again at each scale. Every stage has the effort's time limit."""
    limit, others = effort.time_limit, [scale for scale in scales if scale != 1]
    run = SchemeRun(scheme if isinstance(scheme, str) else scheme.scheme, Status.DONE)
    settings = {"method": effort.method, "gap": effort.gap, "time_limit": _SETTLE_AFTER * limit}
    try:
        child = ChildProcess(_serve, network, scheme, settings, others, scheduler)
    except (pickle.PicklingError, TypeError) as error:
        return _ended(run, Status.FAILED, f"it cannot be sent to another process: {error}")

    def result_of(stage: str, seconds: float = limit) -> Any:
        deadline = time.monotonic() + seconds
        while True:
            with suppress(TimeoutError):
                result = child.receive(min(max(deadline - time.monotonic(), 0), _POLL_SECONDS))
                if isinstance(result, _EndedError):
                    raise result
                return result
            if time.monotonic() >= deadline or (cancelled and cancelled.is_set()):
                raise _EndedError(Status.TIMED_OUT, f"{stage} took over {seconds:g} s")

    try:
        result_of("starting", _START_SECONDS)
        run = replace(run, plan_seconds=(seconds := result_of("planning")))
        run = replace(run, score=(card := result_of("evaluating")))
        if seconds >= _SETTLE_AFTER * limit:
            run = replace(run, status=Status.CUT_SHORT, reason="its best plan when time ran out")
        if card.fallbacks:
            run = _ended(run, Status.FAILED, f"the solver failed on {card.fallbacks} scenarios")
        if 1 in scales:
            run.by_scale[1.0] = card.least_availabilities
        for scale in others:
            result_of(f"planning at {scale:g} times the demand")
            run.by_scale[scale] = result_of(f"evaluating at {scale:g} times the demand")
    except _EndedError as ended:
        run = _ended(run, *ended.args)
    except EOFError as error:
        run = _ended(run, Status.FAILED, str(error))
    finally:
        child.close()
    return run


def _ended(run: SchemeRun, status: Status, reason: str) -> SchemeRun:
    """What was measured at the real demand stands, whatever happens at other scales."""
    reason = "; ".join(filter(None, (run.reason, reason)))
    return replace(run, status=Status.PARTIAL if run.score else status, reason=reason)


def _serve(*job: Any) -> Iterator[object]:
    try:
        yield from _stages(*job)
    except TimeLimitError as error:
        yield _EndedError(Status.TIMED_OUT, str(error))
    except InputError as error:
        yield _EndedError(Status.REFUSED, str(error))
    except Exception as error:  # One scheme's fault must not cost the others their results.
        yield _EndedError(Status.FAILED, f"{type(error).__name__}: {error}")


def _stages(
    network: Network,
    scheme: Scheme,
    settings: dict[str, Any],
    scales: list[float],
    address: str | None,
) -> Iterator[object]:
    scheme_class(scheme)  # Importing it is not part of its time.
    with open_workers(None if address else 1, scheduler=address) as workers:
        effort = Effort(**settings, workers=workers)
        yield None
        started = time.monotonic()
        plan = make_plan(network, scheme, effort=effort)
        yield time.monotonic() - started
        yield score(plan, workers)
        for scale in scales:
            plan = make_plan(network.with_demands_scaled(scale), scheme, effort=effort)
            yield None
            evaluation = evaluate(plan, workers=workers)
            if evaluation.fallbacks:
                raise SolverError(f"the solver failed at {scale:g} times the demand")
            yield least_availabilities(evaluation)
