"""How the broker and the agent start and stop: settings from a file and flags, then signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer
import uvloop
import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from nines_protos.channels import checked_address
from nines_protos.security import Security

__all__ = [
    "Address",
    "Section",
    "Settings",
    "SettingsError",
    "Version",
    "exit_on_error",
    "load",
    "serve",
]

Address = Annotated[str, AfterValidator(checked_address)]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"Nines {version('nines-te')}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


class SettingsError(Exception):
    """The settings cannot be used. The message names the place and the cause."""


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


class Settings(Section):
    version: Literal[1] = 1
    tls: Path | None = None
    insecure: bool = False

    @property
    def security(self) -> Security:
        return Security(self.tls, self.insecure)


S = TypeVar("S", bound=Settings)


def load(schema: type[S], file: Path | None, flags: Mapping[str, object]) -> S:
    """Read settings from a YAML or JSON file, if any. Flags that are not None override it."""
    text, document = _read(file) if file else ("", {})
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return schema.model_validate(document | given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            path = problem["loc"]
            place = [".".join(map(str, path))] if path else []
            if file and not (path and path[0] in given):
                place.insert(0, f"{file}:{_line_of(path, text)}")
            cause = {
                "extra_forbidden": "unknown key",
                "missing": "required, but not given",
            }.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            problems.append(": ".join([*place, cause]))
        raise SettingsError("\n".join(problems)) from None


def _read(file: Path) -> tuple[str, dict[str, object]]:
    try:
        text = file.read_text(encoding="utf-8")
        document = yaml.safe_load(text)
    except OSError as error:
        raise SettingsError(f"{file}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise SettingsError(f"{file}:{line}: {error.problem}") from None
    except (ValueError, yaml.YAMLError) as error:
        raise SettingsError(f"{file}: not YAML text: {error}") from None
    if not isinstance(document, dict) or "version" not in document:
        raise SettingsError(f"{file}:1: expected a mapping that starts with `version: 1`")
    return text, document


def _line_of(path: Sequence[str | int], text: str) -> int:
    """The line of the deepest node on `path` that the document has."""
    node, line = yaml.compose(text, yaml.SafeLoader), 0
    for step in path:
        children: dict[str | int, tuple[yaml.Node, yaml.Node]] = {}
        if isinstance(node, yaml.MappingNode):
            children = {key.value: (key, value) for key, value in node.value}
        elif isinstance(node, yaml.SequenceNode):
            children = {index: (item, item) for index, item in enumerate(node.value)}
        if step not in children:
            break
        start, node = children[step]
        line = start.start_mark.line
    return line + 1


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Turn what an operator can mend into a message and exit status 2."""
    try:
        yield
    except (SettingsError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def serve(work: Coroutine[Any, Any, object]) -> None:
    """Run `work` until SIGINT or SIGTERM."""

    async def until_signalled() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    # A full collection would otherwise walk every imported module, in the middle of a reaction.
    gc.freeze()
    uvloop.run(until_signalled())
