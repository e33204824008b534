"""Lists the public surface as it is now: `python -m tests.surface > docs/surface.txt`.

Each line is a subject and its parts. A new program is found through its entry point, and a new
package of the library goes into `PACKAGES`. Metrics, routes and protos are in
`tests.controller.surface`.
"""

import inspect
import re
import sys
from enum import Enum
from importlib import import_module
from importlib.metadata import distribution
from unittest import mock

import typer

import nines
from nines.presentation import Presentable
from nines_testbed.errors import EmulationError
from nines_testbed.reaction import ReactionTime
from nines_testbed.testbed import Testbed

HEADER = "# What stays compatible; see api.md. Written by `python -m tests.surface`."

PACKAGES = [
    "nines",
    "nines.admission",
    "nines.workload",
    "nines.schemes",
    "nines.conformance",
    "nines.importers",
]

BUILT_BY_USERS = {
    *("Network", "Site", "Link", "TrafficClass", "TunnelChoice", "Flow", "FlowKey", "RiskGroup"),
    *("Outcome", "TrafficMatrix", "Policy", "Effort", "Workload"),
    *("Problem", "Plan", "Allocation", "TunnelAllocation", "TunnelRate", "Promise"),
    *("Request", "Bandwidth", "RefundTier", "Ports"),
    *("Defaults", "Tidy", "LogOptions"),
}
"""Other classes are only ever returned, so their constructors are not promised."""

INSIDE = {
    "Allocation": "attach",
    "Plan": "compared_by_default respond_or_fall_back",
    "ReactivePlan": "route scheme",
    "Problem": "hops tunnels_on with_demands_of resembles widened arc_scale width covered "
    "uncovered guarded_target demands has_demand best_availability flow_prices usual_matrix "
    "class_weights",
    "State": "servable",
    "Router": "problem state prices shorten shed flow_prices pinning",
    "Routes": "problem pinning relieve surely_fit adapted settle",
    "Comparison": "problem runs best scorecards penalties",
    "Admission": "named",
    "Evaluation": "scenarios flows losses scenario_losses",
    "Workers": "map progress",
    "Network": "link_index sublinks_down",
    "Link": "outage",
    "Policy": "with_margin",
    "Book": "supply standing backups reserved_flows held holding promised",
    "Booking": "reservation spread",
    "Request": "check faults stake",
    "Testbed": "wan daemons leader network_file",
}
"""Members that other parts of Nines need, and users are not promised."""

ALSO_BY_POSITION = {
    ("nines.make_plan", "scheme"),
    ("nines.open_workers", "count"),
    ("nines.compare", "schemes"),
    ("nines.Allocation", "critical"),
    ("nines.Promise", "lower_bound"),
    ("nines.Promise", "reachable_bound"),
    ("nines.schemes.Problem", "workers"),
    ("nines.schemes.Problem.state", "failed"),
    ("nines.schemes.Problem.state", "matrix"),
    ("nines.schemes.Router.grow", "limit"),
    ("nines.schemes.Routes.router", "rates"),
    ("nines.schemes.TunnelAllocation", "critical"),
    ("nines.Plan.respond", "failed"),
    ("nines.workload.generate", "workload"),
}
"""Every other optional argument is keyword-only."""


def parameters(subject, function):
    """`1:name` is passed first, and `name=` is optional."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(found, 1):
        optional = p.default is not p.empty
        placed = p.kind != p.KEYWORD_ONLY
        slip = optional and placed and (subject, p.name) not in ALSO_BY_POSITION
        assert not slip, f"{subject}: make {p.name} keyword-only"
        yield f"{place}:" * placed + p.name + "=" * optional


def members(kind):
    """What a class declares, and what its methods set."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    names |= set(re.findall(r"self\.(\w+)(?::[^=\n]+)? = ", inspect.getsource(kind)))
    if issubclass(kind, Presentable):
        names.add("records")
    inside = INSIDE.get(kind.__name__, "").split()
    return sorted(name for name in names if name[0] != "_" and name not in inside)


def python_name(subject, value):
    if inspect.isroutine(value):
        yield f"{subject}()", parameters(subject, value)
    elif isinstance(value, tuple):
        yield subject, value
    elif not inspect.isclass(value):
        yield subject, []
    elif issubclass(value, Enum):
        yield subject, [f"{member.name}={member.value.replace(' ', '+')}" for member in value]
    else:
        yield subject, members(value)
        if value.__name__ in BUILT_BY_USERS:
            yield f"{subject}()", parameters(subject, value)
        for name in members(value):
            if inspect.isfunction(method := getattr(value, name, None)) or inspect.ismethod(method):
                yield from python_name(f"{subject}.{name}", method)


def library():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            subject, value = f"{package.__name__}.{name}", getattr(package, name)
            if package is not nines and name in nines.__all__ and value is getattr(nines, name):
                yield subject, []  # Its parts are listed under its shorter name.
            else:
                yield from python_name(subject, value)
    for kind in (Testbed, ReactionTime, EmulationError):
        yield from python_name(f"{kind.__module__}.{kind.__name__}", kind)


def programs():
    for point in sorted(distribution("nines-te").entry_points, key=lambda point: point.name):
        with (
            mock.patch.object(sys, "argv", [point.name]),
            mock.patch.object(typer.Typer, "__call__", autospec=True) as started,
        ):
            point.load()()
        yield from commands(f"$ {point.name}", typer.main.get_command(started.call_args.args[0]))


def commands(subject, command):
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    parts = [
        f"{place}:{(p.metavar or p.name.upper()).strip('[].')}"
        for place, p in enumerate(arguments, 1)
    ]
    for option in (p for p in command.params if p not in arguments):
        parts += [*option.opts, *option.secondary_opts]
        parts += [f"${option.envvar}"] if option.envvar else []
    yield subject, parts
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(f"{subject} {name}", inner)


if __name__ == "__main__":
    print(HEADER)
    for subject, parts in (*library(), *programs()):
        print(f"{subject} | {' '.join(parts)}".rstrip())
