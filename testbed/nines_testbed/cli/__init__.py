"""The `nines-testbed` command. Each subcommand has a module."""

import sys

from nines.cli import shell
from nines_testbed.cli import demo, drill, experiment, running, timeline, up
from nines_testbed.errors import EmulationError

__all__ = ["main"]


def _testbed(version: shell.Version = False) -> None:
    """Run Nines on an emulated WAN. Needs root."""


def main() -> None:
    app = shell.new_app()
    app.callback()(_testbed)
    for command in (demo.demo, up.up, running.fail, running.restore):
        app.command()(command)
    app.command("exec", context_settings={"allow_interspersed_args": False})(running.execute)
    for command in (experiment.experiment, timeline.timeline, drill.drill):
        app.command()(command)
    try:
        shell.run(app)
    except EmulationError as error:
        sys.exit(f"error: {error}")
