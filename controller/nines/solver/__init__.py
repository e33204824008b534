"""The optimisation that schemes share: a checked HiGHS program, routing, and max-min fairness."""

from nines.solver.fairness import fill_fairly
from nines.solver.pinning import Pinning
from nines.solver.program import Entries, InfeasibleError, Program, Solution, TimeLimitError
from nines.solver.router import Router
from nines.solver.routes import Routes
from nines.solver.waterfill import waterfill

__all__ = [
    "Entries",
    "InfeasibleError",
    "Pinning",
    "Program",
    "Router",
    "Routes",
    "Solution",
    "TimeLimitError",
    "fill_fairly",
    "waterfill",
]
