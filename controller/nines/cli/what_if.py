"""``nines what-if``"""

from typing import Annotated, Any

import typer

from nines.allocation import Allocation
from nines.cli.planning import NetworkOrPlan, Planning, SchemeOption
from nines.cli.promises import flow_json
from nines.cli.shell import JsonFlag, option_groups, print_json, print_table, say, warn
from nines.errors import InputError, unknown
from nines.model import Network
from nines.units import format_percent, format_rate

_ROWS = 20


@option_groups
def what_if(
    source: NetworkOrPlan,
    planning: Planning,
    more_links: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="LINK")] = None,
    fail: Annotated[
        list[str] | None, typer.Option(metavar="LINK...", help="Links, or sub-links as A-B#1.")
    ] = None,
    fail_site: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="All links of a site.")
    ] = None,
    matrix: Annotated[
        str | None, typer.Option(metavar="NAME", help="A traffic matrix.  [default: likeliest]")
    ] = None,
    scheme: SchemeOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Show every flow and link.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the rates and loads while some links are down."""
    if more_links and not fail:
        raise InputError(f"unexpected {more_links[0]!r}; links to fail come after --fail")

    def outage(network: Network) -> frozenset[str]:
        links = [*(fail or ()), *(more_links or ()), *_links_of(network, fail_site or [])]
        return network.outage(links)

    with planning.effort() as effort:
        plan = planning.plan(source, scheme, effort, check=outage)
    allocation = plan.respond(outage(plan.network), matrix=matrix)
    flows, links = _flows(plan.network, allocation), _links(allocation)
    if allocation.fallback:
        warn(f"these rates are feasible, but not {plan.scheme}'s own: {allocation.fallback}")
    if as_json:
        state = {"failed": sorted(allocation.failed), "fallback": allocation.fallback}
        print_json({"scheme": plan.scheme, **state, "flows": flows, "links": links})
        return

    rows = None if everything else _ROWS
    print_table(
        ["from", "to", "class", "critical", ">demand", ">rate", ">loss"],
        (
            [
                *(flow[key] for key in ("from", "to", "class")),
                "yes" if flow["critical"] else "",
                *(format_rate(flow[key]) for key in ("demand", "rate")),
                format_percent(flow["loss"]),
            ]
            for flow in sorted(flows, key=lambda flow: -flow["loss"])[:rows]
        ),
    )
    say()
    print_table(
        ["link", "from", "to", ">capacity", ">load", ">utilisation"],
        (
            [
                *(link[key] for key in ("id", "from", "to")),
                *(format_rate(link[key]) for key in ("capacity", "load")),
                "down" if link["id"] in allocation.failed else format_percent(link["utilisation"]),
            ]
            for link in sorted(links, key=lambda link: -link["utilisation"])[:rows]
        ),
    )
    say(f"\n{sum(flow['loss'] > 0 for flow in flows)} of {len(flows)} flows lose traffic.")
    if rows and max(len(flows), len(links)) > rows:
        say(f"The tables stop at the worst {rows}; --all shows the rest.")


def _links_of(network: Network, sites: list[str]) -> list[str]:
    known = [site.name for site in network.sites]
    for site in sites:
        if site not in known:
            raise InputError(unknown("site", site, known))
    return [link for site in sites for link in network.site_outage(site)]


def _flows(network: Network, allocation: Allocation) -> list[dict[str, Any]]:
    columns = allocation.demands, allocation.rates, allocation.losses, allocation.critical
    flows: list[dict[str, Any]] = [
        flow_json(flow)
        | {"demand": demand, "rate": rate, "loss": loss, "critical": critical, "tunnels": []}
        for flow, demand, rate, loss, critical in zip(
            network.flows, *(column.tolist() for column in columns), strict=True
        )
    ]
    for flow, links, rate in allocation.tunnels():
        flows[network.flow_index[flow.key]]["tunnels"].append({"links": links, "rate": rate})
    return flows


def _links(allocation: Allocation) -> list[dict[str, Any]]:
    return [
        {
            "id": link,
            "from": source,
            "to": target,
            "capacity": capacity,
            "load": load,
            "utilisation": load / capacity if capacity else 0.0,
        }
        for link, source, target, capacity, load in allocation.link_loads()
    ]
