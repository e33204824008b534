"""How far one class's demand can grow before its percentile loss passes a limit."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from nines.analysis.augmentation import by_targets_alone
from nines.arrays import Mask
from nines.errors import InputError, unknown
from nines.model import Network
from nines.presentation import Presentable
from nines.problem import Problem
from nines.scenarios import ROUNDING
from nines.schemes import Effort
from nines.schemes.flexile.critical import FlowSets
from nines.schemes.flexile.requirements import Requirements
from nines.schemes.flexile.search import choose, maximise_share
from nines.schemes.flexile.subproblems import Goal, Subproblems
from nines.solver import Routes
from nines.threads import single_threaded_blas
from nines.validation import check_network

__all__ = ["Headroom", "headroom"]


@dataclass(frozen=True, slots=True, repr=False)
class Headroom(Presentable):
    """How far a ``traffic_class`` can grow while its percentile loss stays within ``loss``.

    Tables of ``records``: classes.
    """

    traffic_class: str
    loss: float
    scale: float
    """Flexile can carry this multiple of the class's demands. Below 1, they must shrink."""
    upper_bound: float
    """No plan on these tunnels carries more."""


@single_threaded_blas()
def headroom(
    network: Network, traffic_class: str, *, loss: float = 0.0, effort: Effort | None = None
) -> Headroom:
    """Every other class keeps the percentile loss that it can be promised today.

    Carrying x times the demand at a loss is promising a share of x * (1 - loss), so this is the
    planner's own search with the share let past 1.
    """
    check_network(network)
    effort, names = effort or Effort(), [traffic_class.name for traffic_class in network.classes]
    if traffic_class not in names:
        raise InputError(unknown("class", traffic_class, names))
    if not 0 <= loss < 1:
        raise InputError("the loss must be less than 100%")
    deadline = time.monotonic() + effort.time_limit
    problem = Problem(by_targets_alone(network), effort.workers)
    requirements = Requirements.of(Routes(problem), effort.workers)
    growing = np.array(names) == traffic_class
    members = growing[problem.flow_class]
    if not np.any(requirements.target[members] > 0):
        raise InputError(f"{traffic_class} has no flow with demand that can reach its target")
    if (most := _greatest_share(requirements, members)) == math.inf:
        raise InputError(
            f"{traffic_class} has no limit: its flows are idle for long enough to meet its target"
        )

    subproblems = Subproblems(requirements, effort.workers)
    shares, others = np.zeros(len(names)), FlowSets(len(members))
    if len(names) > 1:
        today = choose(subproblems, replace(effort, time_limit=effort.time_limit / 2))
        shares = today.shares
        for scenario in today.critical:
            others[scenario] = today.critical[scenario] & ~members
    goal = Goal(shares, growing).at(most)
    benders = maximise_share(subproblems, effort, deadline, goal, others)
    return Headroom(traffic_class, loss, benders.value / (1 - loss), benders.bound / (1 - loss))


def _greatest_share(requirements: Requirements, members: Mask) -> float:
    """A flow that must be served at some time when it has demand gets no more than its tunnels'
    widths then."""
    problem = requirements.problem
    idle = np.zeros(len(members))
    for scenario, probability in enumerate(problem.probability):
        idle += probability * (problem.scenario_state(scenario).demand == 0)
    flows = members & (idle < requirements.target - ROUNDING)
    least = np.where(problem.demands > 0, problem.demands, np.inf).min(axis=0)
    widths = (problem.width * problem.usable).sum(axis=0)
    return float((widths[flows] / least[flows]).min(initial=math.inf))
