"""The traffic-engineering schemes, and what a new one is written with.

A scheme is a ``Plan`` subclass. Pass the class to ``make_plan``, or name it in the entry-point
group ``nines.schemes`` of an installed package, which adds it to ``SCHEMES`` and to every command.
``nines.conformance`` checks one. The names in ``__all__`` are public.
"""

from nines.allocation import Allocation, TunnelAllocation, TunnelRate
from nines.model import Network
from nines.problem import Problem, State
from nines.routing import with_tunnels
from nines.schemes.base import Effort, Method, Plan, Promise
from nines.schemes.guards import SchemeError, attributed_to
from nines.schemes.reactive import ReactivePlan
from nines.schemes.registry import (
    SCHEMES,
    Scheme,
    default_schemes,
    scheme_class,
    scheme_name,
    scheme_named,
)
from nines.solver import Router, Routes, fill_fairly
from nines.threads import single_threaded_blas

__all__ = [
    "SCHEMES",
    "Allocation",
    "Effort",
    "Method",
    "Plan",
    "Problem",
    "Promise",
    "ReactivePlan",
    "Router",
    "Routes",
    "Scheme",
    "SchemeError",
    "State",
    "TunnelAllocation",
    "TunnelRate",
    "default_schemes",
    "fill_fairly",
    "make_plan",
    "scheme_class",
    "scheme_name",
    "scheme_named",
]


@single_threaded_blas()
def make_plan(
    network: Network, scheme: Scheme = "flexile", *, effort: Effort | None = None
) -> Plan:
    """Run a scheme's offline phase. ``scheme`` is one of ``SCHEMES``, or a ``Plan`` subclass."""
    effort = effort or Effort()
    kind, network = scheme_class(scheme), with_tunnels(network, workers=effort.workers)
    problem = effort.previous.problem.with_demands_of(network) if effort.previous else None
    problem = problem or Problem(network)
    with attributed_to(kind, "to plan"):
        plan = kind.make(problem, effort)
    if not isinstance(plan, kind):
        raise SchemeError(f"{kind.scheme}: make must return a {kind.__name__}, not {plan!r}")
    return plan
