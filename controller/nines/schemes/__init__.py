"""The traffic-engineering schemes. Each is a ``Plan`` subclass, imported when it is asked for."""

from importlib import import_module

from nines.errors import InputError, unknown
from nines.model import Network
from nines.problem import Problem
from nines.routing import with_tunnels
from nines.schemes.base import Effort, Method, Plan, Promise
from nines.threads import single_threaded_blas

__all__ = ["SCHEMES", "Effort", "Method", "Plan", "Promise", "make_plan", "scheme_named"]

_HOMES = {
    "flexile": "flexile.plan:FlexilePlan",
    "teavar": "cvar.teavar:TeavarPlan",
    "cvar-flow-static": "cvar.static:StaticPlan",
    "cvar-flow-adaptive": "cvar.adaptive:AdaptivePlan",
    "smore": "smore:SmorePlan",
    "scenario-best": "scenario_best:ScenarioBestPlan",
    "swan-throughput": "swan:ThroughputPlan",
    "swan-maxmin": "swan:MaxMinPlan",
    "ffc": "ffc:FfcPlan",
    "bate": "bate.plan:BatePlan",
    "lancet": "lancet.plan:LancetPlan",
    "r3": "lancet.plan:R3Plan",
    "sruf": "segments.plan:SrufPlan",
    "srws": "segments.plan:SrwsPlan",
    "ecmp": "segments.plan:EcmpPlan",
    "shortest-path": "segments.plan:ShortestPathPlan",
}
SCHEMES = tuple(_HOMES)


def scheme_named(name: str) -> type[Plan]:
    if name not in _HOMES:
        raise InputError(unknown("scheme", name, SCHEMES))
    module, _, attribute = _HOMES[name].partition(":")
    scheme: type[Plan] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return scheme


@single_threaded_blas()
def make_plan(network: Network, scheme: str = "flexile", *, effort: Effort | None = None) -> Plan:
    """Run a scheme's offline phase."""
    effort = effort or Effort()
    kind, network = scheme_named(scheme), with_tunnels(network, workers=effort.workers)
    problem = effort.previous.problem.with_demands_of(network) if effort.previous else None
    return kind.make(problem or Problem(network), effort)
