"""``nines check``"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from nines.cli.promises import NO_FLOWS
from nines.cli.shell import JsonFlag, NetworkArgument, print_json, say, warn
from nines.errors import InputError
from nines.formats.importers.reading import some
from nines.formats.network_reader import load_network
from nines.model import Network, Scenario
from nines.routing.graph import Graph
from nines.scenarios import ROUNDING, list_scenarios
from nines.units import counted, format_percent

_QUICK_SCENARIOS = 3_000
_LOWEST_CUTOFF = 1e-15


def check(source: NetworkArgument, as_json: JsonFlag = False) -> None:
    """Validate a network file, and count what is in it."""
    network = load_network(source)
    scenarios = list_scenarios(network)
    coverage = _coverage(scenarios)
    warnings = [*_oddities(network), *_shortfalls(network, scenarios)]
    for warning in warnings:
        warn(warning)
    counts = {
        "sites": len(network.sites),
        "links": len(network.links),
        "classes": len(network.classes),
        "flows": len(network.flows),
        "scenarios": len(scenarios),
    }
    if as_json:
        print_json({"name": network.name, **counts, "coverage": coverage, "warnings": warnings})
    else:
        nouns = "site", "link", "class", "flow", "scenario"
        say(f"{network.name}: {', '.join(map(counted, counts.values(), nouns))}")
        say(f"The scenarios cover {format_percent(coverage, 6)} of the time.")


def _coverage(scenarios: Sequence[Scenario]) -> float:
    return math.fsum(scenario.probability for scenario in scenarios)


def _oddities(network: Network) -> Iterator[str]:
    """What is allowed, but more often a slip."""
    spellings = defaultdict(list)
    for site in network.sites:
        spellings[site.name.casefold()].append(site.name)
    for names in spellings.values():
        if len(names) > 1:
            yield f"the sites {' and '.join(names)} differ only in letter case"
    linked = {end for link in network.links for end in (link.source, link.target)}
    if isolated := [site.name for site in network.sites if site.name not in linked]:
        yield f"no link reaches {some(isolated)}"
    if empty := [link.id for link in network.links if not link.capacity]:
        yield f"no capacity on {some(empty)}"
    graph = Graph(network)
    reach = {target: graph.next_hops(target) for target in {flow.target for flow in network.flows}}
    if cut := [str(flow.key) for flow in network.flows if flow.source not in reach[flow.target]]:
        yield f"no path for {counted(len(cut), 'flow')}, even with nothing failed: {some(cut)}"
    if not network.flows:
        yield NO_FLOWS


def _shortfalls(network: Network, scenarios: Sequence[Scenario]) -> Iterator[str]:
    coverage = _coverage(scenarios)
    short = [c for c in network.classes if coverage < c.availability - ROUNDING]
    if not short:
        return
    if network.scenarios is not None:
        fix = "list more scenarios"
    elif enough := _enough_cutoff(network, len(scenarios), max(c.availability for c in short)):
        fix = f"lower policy.cutoff to {enough[0]:.0e} ({enough[1]:,} scenarios)"
    else:
        fix = f"lower policy.cutoff from {network.policy.cutoff:g}, which adds many scenarios,"
    targets = ", ".join(f"{c.name} ({format_percent(c.availability, 6)})" for c in short)
    yield (
        f"the scenarios cover {format_percent(coverage, 6)}, less than the target of {targets}; "
        f"{fix} or lower the target"
    )


def _enough_cutoff(network: Network, count: int, target: float) -> tuple[float, int] | None:
    """A cutoff that covers the target, and its number of scenarios, if one is found quickly."""
    cutoff = 10.0 ** math.ceil(math.log10(network.policy.cutoff) - 1e-9)
    while count < _QUICK_SCENARIOS and (cutoff := cutoff / 10) >= _LOWEST_CUTOFF:
        try:
            policy = replace(network.policy, cutoff=cutoff)
            scenarios = list_scenarios(replace(network, policy=policy))
        except InputError:
            return None
        count = len(scenarios)
        if _coverage(scenarios) >= target - ROUNDING:
            return cutoff, count
    return None
