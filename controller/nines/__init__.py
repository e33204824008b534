"""Nines: traffic engineering that keeps per-flow promises while links fail.

    network = nines.load_network("example:triangle")
    plan = nines.make_plan(network, "flexile")
    plan.respond(["A-B"]).losses
    nines.evaluate(plan).classes

The names in this module's ``__all__`` are the library's public interface.
"""

from nines.allocation import Allocation, LinkLoad, TunnelRate
from nines.analysis.augmentation import Augmentation, augment
from nines.analysis.evaluation import Evaluation, evaluate, promises_of
from nines.analysis.explanation import Explanation, Obstacle, Shortfall, explain
from nines.analysis.headroom import Headroom, headroom
from nines.errors import InputError, SolverError
from nines.formats.network_reader import load_network
from nines.formats.network_writer import save_network
from nines.formats.plan_file import load_plan, save_plan
from nines.model import (
    Flow,
    FlowKey,
    Link,
    Network,
    Outcome,
    Policy,
    RiskGroup,
    Scenario,
    Site,
    TrafficClass,
    TrafficMatrix,
    TunnelChoice,
)
from nines.routing import with_tunnels
from nines.scenarios import list_scenarios
from nines.schemes import SCHEMES, Effort, Method, Plan, Promise, make_plan
from nines.workers import Workers, open_workers

__all__ = [
    "SCHEMES",
    "Allocation",
    "Augmentation",
    "Effort",
    "Evaluation",
    "Explanation",
    "Flow",
    "FlowKey",
    "Headroom",
    "InputError",
    "Link",
    "LinkLoad",
    "Method",
    "Network",
    "Obstacle",
    "Outcome",
    "Plan",
    "Policy",
    "Promise",
    "RiskGroup",
    "Scenario",
    "Shortfall",
    "Site",
    "SolverError",
    "TrafficClass",
    "TrafficMatrix",
    "TunnelChoice",
    "TunnelRate",
    "Workers",
    "augment",
    "evaluate",
    "explain",
    "headroom",
    "list_scenarios",
    "load_network",
    "load_plan",
    "make_plan",
    "open_workers",
    "promises_of",
    "save_network",
    "save_plan",
    "with_tunnels",
]
