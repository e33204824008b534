"""Nines: traffic engineering that keeps per-flow promises while links fail.

    network = nines.load_network("example:triangle")
    plan = nines.make_plan(network, "flexile")
    plan.respond(["A-B"]).losses
    nines.evaluate(plan).classes
    nines.compare(network, ["flexile", "teavar"]).records()

The names in this module's ``__all__`` are the library's public interface, with those of
``nines.importers``, ``nines.workload`` and ``nines.admission``.
"""

from importlib.metadata import PackageNotFoundError as _PackageNotFoundError
from importlib.metadata import version as _version

from nines.allocation import Allocation, LinkLoad, TunnelRate
from nines.analysis.augmentation import Augmentation, augment
from nines.analysis.comparison import Comparison, compare
from nines.analysis.evaluation import Evaluation, evaluate, promises_of
from nines.analysis.explanation import Explanation, Obstacle, Shortfall, explain
from nines.analysis.headroom import Headroom, headroom
from nines.errors import InputError, SolverError
from nines.formats.network_reader import load_network
from nines.formats.network_writer import save_network
from nines.formats.networkx_graphs import from_networkx, to_networkx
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
from nines.report import views as _views  # noqa: F401 - It registers how results are shown.
from nines.routing import with_tunnels
from nines.scenarios import list_scenarios
from nines.schemes import SCHEMES, Effort, Method, Plan, Promise, SchemeError, make_plan
from nines.workers import Workers, open_workers

__all__ = [
    "SCHEMES",
    "Allocation",
    "Augmentation",
    "Comparison",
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
    "SchemeError",
    "Shortfall",
    "Site",
    "SolverError",
    "TrafficClass",
    "TrafficMatrix",
    "TunnelChoice",
    "TunnelRate",
    "Workers",
    "__version__",
    "augment",
    "compare",
    "evaluate",
    "explain",
    "from_networkx",
    "headroom",
    "list_scenarios",
    "load_network",
    "load_plan",
    "make_plan",
    "open_workers",
    "promises_of",
    "save_network",
    "save_plan",
    "to_networkx",
    "with_tunnels",
]

try:
    __version__ = _version("nines-te")
except _PackageNotFoundError:  # A checkout that is on the path, but not installed.
    __version__ = "0+unknown"
