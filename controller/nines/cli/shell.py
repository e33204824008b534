"""What all commands share: exit codes, output for people and for programs, and progress.

Results go to standard output; everything else goes to standard error. Names come from users'
files, so nothing here reads markup in what it prints.
"""

import functools
import gc
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from nines.errors import InputError, SolverError
from nines.formats.text import check_writable
from nines.threads import single_threaded_blas
from nines.workers import Progress

__all__ = [
    "JsonFlag",
    "NetworkArgument",
    "Version",
    "check_outputs",
    "new_app",
    "option_groups",
    "parser",
    "print_json",
    "print_table",
    "progress_bar",
    "quantity",
    "run",
    "say",
    "warn",
]

Value = TypeVar("Value")

_MAX_MESSAGES = 50


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"Nines {version('nines-te')}")
        raise typer.Exit


JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
NetworkArgument = Annotated[
    str, typer.Argument(metavar="NET", help="A network file, or example:NAME.", show_default=False)
]
Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


def new_app() -> typer.Typer:
    return typer.Typer(
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def run(app: typer.Typer) -> None:
    """Exit 2 on bad input, 1 if the solver fails, 130 on Ctrl-C, and never with a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # Reading a large file makes many objects and no garbage.
    try:
        with single_threaded_blas():
            app()
    except InputError as error:
        for message in error.messages[:_MAX_MESSAGES]:
            print(f"error: {_printable(message)}", file=sys.stderr)
        if (more := len(error.messages) - _MAX_MESSAGES) > 0:
            print(f"error: and {more} more", file=sys.stderr)
        sys.exit(2)
    except SolverError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one parameter, so commands can share them."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in declared.items()
        if is_dataclass(parameter.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def gathering(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{member: values.pop(member) for member in members[name]})
        command(**values)

    flat = [parameter for name, parameter in declared.items() if name not in groups]
    flat += [parameter for group in members.values() for parameter in group.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    gathering.__signature__ = signature  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathering


def parser(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """Adapt one of ``nines.units``' parsers to an option, keeping its explanation."""

    def parsing(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return parsing


def quantity(parse: Callable[[str], Any], metavar: str, description: str, *names: str) -> Any:
    """An option that is written as in a network file."""
    return typer.Option(*names, parser=parser(parse), metavar=metavar, help=description)


def check_outputs(outputs: Iterable[Path | None], *inputs: str | Path | None) -> None:
    """Before the work begins, refuse a file that cannot be written or would replace an input."""
    for output in filter(None, outputs):
        check_writable(output)
        for source in filter(None, inputs):
            with suppress(OSError):  # One of them does not exist.
                if output.is_file() and output.samefile(source):
                    raise InputError(f"{output}: this is an input; write to another file")


def say(text: str = "") -> None:
    print(_printable(text))


def warn(text: str) -> None:
    print(f"warning: {_printable(text)}", file=sys.stderr)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A header that starts with ``>`` aligns its column to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        justify: Any = "right" if header.startswith(">") else "left"
        table.add_column(header.removeprefix(">"), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(_printable(str(cell)) for cell in row))
    width = None if sys.stdout.isatty() else 10_000
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Progress | None]:
    """Show progress while the block runs, if standard error is a terminal."""
    if not (wanted and sys.stderr.isatty()) or os.environ.get("TERM") == "dumb":
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)

        def report(activity: str, done: int, total: int) -> None:
            bar.tasks[0].total = total or None
            bar.update(task, description=activity, completed=done if done < total else total - 0.01)

        yield report


def _printable(text: str) -> str:
    """Keep control characters in a name from reaching the terminal."""
    return "".join(
        c if (c >= " " and not "\x7f" <= c <= "\x9f") or c == "\n" else repr(c)[1:-1] for c in text
    )
