"""``nines check``"""

import math

from nines.cli.shell import JsonFlag, NetworkArgument, print_json, say, warn
from nines.formats.network_reader import load_network
from nines.scenarios import ROUNDING, list_scenarios
from nines.units import format_percent


def check(source: NetworkArgument, as_json: JsonFlag = False) -> None:
    """Validate a network file, and count what is in it."""
    network = load_network(source)
    scenarios = list_scenarios(network)
    coverage = math.fsum(scenario.probability for scenario in scenarios)
    for traffic_class in network.classes:
        if coverage < traffic_class.availability - ROUNDING:
            fix = "lower policy.cutoff" if network.scenarios is None else "list more scenarios"
            warn(
                f"the scenarios cover {format_percent(coverage, 6)}, less than the target of "
                f"{traffic_class.name}; {fix} or lower the target"
            )
    counts = {
        "sites": len(network.sites),
        "links": len(network.links),
        "classes": len(network.classes),
        "flows": len(network.flows),
        "scenarios": len(scenarios),
    }
    if as_json:
        print_json({"name": network.name, **counts, "coverage": coverage})
    else:
        say(f"{network.name}: " + ", ".join(f"{count} {noun}" for noun, count in counts.items()))
        say(f"The scenarios cover {format_percent(coverage, 6)} of the time.")
