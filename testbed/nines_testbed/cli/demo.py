"""`nines-testbed demo`."""

from nines.cli import shell
from nines.units import format_percent
from nines_testbed.cli.emulation import Http, show_progress
from nines_testbed.emulation import prerequisites
from nines_testbed.experiment.demo import demonstrate

__all__ = ["demo"]


def demo(http: Http = None) -> None:
    """Fail a link of the bundled 12-site WAN under traffic, with flexile and then with smore."""
    prerequisites.check()
    worst_flows = demonstrate(show_progress, http)
    shell.say("\nThe loss of each class's worst flow:\n")
    shell.print_table(
        ["Scheme", "Class", ">Target", ">Promised", ">Predicted", ">Measured"],
        (
            [scheme, promise.name, format_percent(promise.availability, 4)]
            + [f"{loss:.1%}" for loss in (promise.percentile_loss, predicted, measured)]
            for scheme, promise, predicted, measured in worst_flows
        ),
    )
    shell.say(
        "\nPromised holds for the target's share of the time. Predicted and measured are for this\n"
        "failure, and may be more only if it is rare enough to fit in the rest."
    )
