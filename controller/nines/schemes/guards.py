"""What keeps a mistake in a scheme that is not built in from passing for a result.

The built-in schemes are audited by the tests instead, and pay nothing for these checks.
"""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Protocol

import numpy as np

from nines.allocation import Allocation, TunnelAllocation
from nines.errors import InputError, SolverError
from nines.problem import State
from nines.tolerances import OVERLOAD
from nines.units import format_rate

__all__ = ["SchemeError", "attributed_to", "infeasibility", "is_built_in"]


class SchemeError(SolverError):
    """A scheme that is not built in raised an exception, or gave an impossible answer."""


class _Named(Protocol):
    scheme: ClassVar[str]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("nines.schemes.")


@contextmanager
def attributed_to(kind: type[_Named], doing: str) -> Iterator[None]:
    """Turn an unforeseen exception into one that names the scheme and the line of its code."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | SolverError) or is_built_in(kind):
            raise
        package = kind.__module__.partition(".")[0]
        places = [
            f" ({frame.f_code.co_filename}:{line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] == package
        ]
        cause = f"{type(error).__name__}: {error}{''.join(places[-1:])}"
        raise SchemeError(f"{kind.scheme} failed {doing}: {cause}") from error


def infeasibility(allocation: object, state: State) -> str:
    """What is impossible about an answer, or nothing."""
    if not isinstance(allocation, Allocation):
        return f"returns a {type(allocation).__name__}, not an Allocation"
    flows, rates = allocation.problem.network.flows, allocation.rates
    if isinstance(allocation, TunnelAllocation):
        dead = (allocation.split * ~state.live).any(axis=0)
        if dead.any():
            return f"sends {flows[int(dead.argmax())].key} on a tunnel that is down or missing"
    if not (wanted := rates <= allocation.demands * (1 + OVERLOAD)).all():
        return f"gives {flows[int(wanted.argmin())].key} more than its demand"
    if np.array_equal(allocation.delivered, rates):  # Else it counts what full links drop.
        for link, source, _, capacity, load in allocation.link_loads():
            if load > capacity * (1 + OVERLOAD):
                room = format_rate(capacity)
                return f"sends {format_rate(load)} from {source} over {link}, which carries {room}"
    return ""
