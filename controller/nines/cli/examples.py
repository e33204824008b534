"""``nines example``"""

from typing import Annotated

import typer

from nines.cli.shell import say
from nines.formats.examples import examples, resolve
from nines_input.text import read_text


def example(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME",
            help="Such as triangle.",
            show_default=False,
            autocompletion=lambda: list(examples()),
        ),
    ] = None,
) -> None:
    """List the bundled networks, or print one to start a file from."""
    if name is None:
        for example in examples():
            say(f"example:{example}")
    else:
        say(read_text(resolve(f"example:{name.removeprefix('example:')}")).rstrip())
