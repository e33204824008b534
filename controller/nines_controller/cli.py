"""The ``nines-controller`` command."""

from contextlib import aclosing
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from nines import InputError, units
from nines.cli.planning import Planning, SchemeOption
from nines.cli.shell import NetworkArgument, Version, new_app, option_groups, quantity, run
from nines.schemes import scheme_named
from nines_controller.etcd_options import EtcdOptions
from nines_controller.intents import has_tunnels
from nines_controller.options import InsecureFlag, TlsOption
from nines_controller.planning.network_file import NetworkFile
from nines_controller.settings import Settings
from nines_rpc.channels import checked_address
from nines_rpc.security import Security

__all__ = ["main"]


def _time(description: str, positive: bool = True) -> Any:
    def parse(text: str) -> float:
        if (seconds := units.parse_duration(text)) == 0 and positive:
            raise ValueError("must be above 0")
        return seconds

    return quantity(parse, "TIME", description)


def _address(description: str) -> Any:
    return quantity(checked_address, "HOST:PORT", description)


@option_groups
def controller(
    source: NetworkArgument,
    planning: Planning,
    cluster: EtcdOptions,
    scheme: SchemeOption = None,
    encapsulation: Annotated[
        Literal["mpls", "vxlan"], typer.Option(help="What carries traffic between sites.")
    ] = "mpls",
    listen: Annotated[
        list[str], _address("Where brokers and ninesctl connect; also unix:PATH. Repeatable.")
    ] = ["127.0.0.1:9990"],  # noqa: B006
    http: Annotated[str, _address("Where the web page and /metrics are.")] = "127.0.0.1:9991",
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to keep what must survive a restart.")
    ] = Path("nines-state"),
    tls: TlsOption = None,
    insecure: InsecureFlag = False,
    replan_interval: Annotated[float, _time("Between re-plans.")] = Settings.replan_interval,
    plan_timeout: Annotated[float, _time("Give up on a plan after this.")] = Settings.plan_timeout,
    step_timeout: Annotated[
        float, _time("Go on without a site that takes longer to answer.")
    ] = Settings.step_timeout,
    hold_down: Annotated[
        float, _time("Hold a link down if it fails three times in this; 0 never.", positive=False)
    ] = Settings.hold_down,
    start_grace: Annotated[
        float, _time("Wait this long for every site's report before sending.", positive=False)
    ] = Settings.start_grace,
    cache: Annotated[
        int, typer.Option(min=0, metavar="MIB", help="Memory for precomputed failures.")
    ] = Settings.cache_bytes >> 20,
    measured_demand: Annotated[
        bool, typer.Option("--measured-demand", help="Plan for what hosts offer, smoothed.")
    ] = False,
    max_flow_series: Annotated[
        int, typer.Option(min=0, metavar="N", help="At most this many flows have metrics.")
    ] = Settings.max_flow_series,
    watch: Annotated[
        bool, typer.Option(help="Reload the network file when it changes.")
    ] = Settings.watch,
    version: Version = False,
) -> None:
    """Keep a network's promises: plan on a timer, and answer every link event at once."""
    # Imported here because --help and a mistyped flag need none of it.
    from nines_daemon import lifecycle

    settings = Settings(
        source=source,
        scheme=scheme_named(scheme or Settings.scheme).scheme,
        vxlan=encapsulation == "vxlan",
        planning=planning.options,
        replan_interval=replan_interval,
        plan_timeout=plan_timeout,
        step_timeout=step_timeout,
        hold_down=hold_down,
        start_grace=start_grace,
        cache_bytes=cache << 20,
        measured_demand=measured_demand,
        max_flow_series=max_flow_series,
        watch=watch,
    )
    if settings.vxlan and not has_tunnels(settings.scheme):
        raise InputError(f"{settings.scheme} uses no tunnels, so needs --encapsulation mpls")
    cluster.check()
    file = NetworkFile(settings)
    planning.warn_of_ignored(file.network, settings.scheme)
    with lifecycle.exit_on_error():
        lifecycle.serve(_run(settings, file, Security(tls, insecure), listen, http, cluster, state))


async def _run(
    settings: Settings,
    file: NetworkFile,
    security: Security,
    listen: list[str],
    http: str,
    cluster: EtcdOptions,
    state: Path,
) -> None:
    from nines_controller.api.server import serve
    from nines_controller.monitoring.certificate_expiry import Expiry
    from nines_controller.replica import Replica
    from nines_controller.store import StoreError
    from nines_controller.store.sqlite import SqliteStore

    in_use = any(map(security.files_for, listen))
    expiry = Expiry(security.tls if in_use else None, cluster.etcd_tls, file)
    try:
        async with aclosing(cluster.open() or SqliteStore(state)) as store:
            replica = Replica(settings, file, store)
            await serve(replica, store, expiry, security, listen, http)
    except StoreError as error:
        raise InputError(str(error)) from None


def main() -> None:
    app = new_app()
    app.command()(controller)
    run(app)
