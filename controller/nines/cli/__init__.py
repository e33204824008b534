"""The ``nines`` command. Each subcommand has a module, which is imported only when needed."""

import sys
from importlib import import_module

import typer

from nines.cli.shell import Version, new_app, run

__all__ = ["main"]

_COMMANDS = {
    "check": "check:check",
    "plan": "plan:plan",
    "evaluate": "evaluate:evaluate",
    "what-if": "what_if:what_if",
    "explain": "explain:explain",
    "headroom": "headroom:headroom",
    "augment": "augment:augment",
    "compare": "compare:compare",
    "protect": "protect:protect",
    "admit": "admit:admit",
    "simulate": "simulate:simulate",
    "schemes": "schemes:schemes",
    "check-scheme": "schemes:check_scheme",
    "import": "importing:app",
    "generate": "generate:generate",
    "example": "examples:example",
    "schema": "schema:schema",
}


def _nines(version: Version = False) -> None:
    """Plan WAN traffic so that each flow keeps its promise while links fail."""


def main() -> None:
    app = new_app()
    app.callback()(_nines)
    for name in [name for name in sys.argv[1:2] if name in _COMMANDS] or _COMMANDS:
        module, _, attribute = _COMMANDS[name].partition(":")
        command = getattr(import_module(f"{__name__}.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    run(app)
