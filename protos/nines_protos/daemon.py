"""How the broker and the agent start and stop: settings from a file and flags, then signals."""

import asyncio
import gc
import logging
import re
import signal
import sys
from collections.abc import Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer
import uvloop
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from nines_protos.channels import checked_address
from nines_protos.security import Security
from nines_protos.settings_file import SettingsError, SettingsFile

__all__ = [
    "Address",
    "Check",
    "Section",
    "Settings",
    "SettingsError",
    "Version",
    "exit_on_error",
    "load",
    "serve",
]

Address = Annotated[str, AfterValidator(checked_address)]

_NULLS = ("", "~", "null", "Null", "NULL")
_CAUSES = {
    "extra_forbidden": "unknown key",
    "missing": "required, but not given",
    "dict_type": "expected a mapping",
    "model_type": "expected a mapping",
    "tuple_type": "expected a list",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"Nines {version('nines-te')}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


Check = Annotated[
    bool,
    typer.Option("--check", help="Change nothing: print each fault and the command that mends it."),
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


def _number(value: object) -> object:
    return float(value) if isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?", value) else value


class Settings(Section):
    version: Annotated[Literal[1], BeforeValidator(_number)] = 1
    tls: Path | None = None
    insecure: bool = False

    @property
    def security(self) -> Security:
        return Security(self.tls, self.insecure)


S = TypeVar("S", bound=Settings)


def load(schema: type[S], file: Path | None, flags: Mapping[str, object]) -> S:
    """Read settings from a YAML or JSON file, if any. Flags that are not None override it."""
    source = SettingsFile(file) if file else None
    document = _unset_nulls(source.document, schema) if source else {}
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return schema.model_validate(document | given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            path = problem["loc"]
            place = [".".join(map(str, path))] if path else []
            if source and not (path and path[0] in given):
                place.insert(0, source.locate(path))
            cause = _CAUSES.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            problems.append(": ".join([*place, cause]))
        raise SettingsError("\n".join(problems)) from None


def _unset_nulls(document: Mapping[str, object], schema: type[Settings]) -> dict[str, object]:
    """`null` is a name like any other, except for a setting that may have no value."""
    optional = {key for key, field in schema.model_fields.items() if field.default is None}
    return {key: text for key, text in document.items() if not (key in optional and text in _NULLS)}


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
