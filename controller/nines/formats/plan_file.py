"""Plans as JSON. A plan file holds its network, tunnels included, so it stands alone."""

import json
import os
import re
from pathlib import Path

from nines.errors import InputError, located, unknown
from nines.formats.network_reader import network_from
from nines.formats.network_writer import check_storable, network_data
from nines.formats.text import replacing
from nines.problem import Problem
from nines.schemes import SCHEMES, Plan, scheme_class
from nines.schemes.guards import attributed_to
from nines.schemes.registry import package_of
from nines_input.document import Document
from nines_input.text import read_text

__all__ = ["is_plan_file", "load_plan", "parse_plan", "plan_text", "save_plan"]

_FORMAT = "nines-plan"
_VERSION = 1


def is_plan_file(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(256).replace(b"\0", b"")  # An editor may have made it UTF-16.
        return re.search(rf'"format"\s*:\s*"{_FORMAT}"'.encode(), start) is not None
    except OSError:
        return False


def save_plan(plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write a plan, with its network, as JSON."""
    check_storable(plan.network, Path(path))
    with replacing(Path(path)) as file:
        file.write(plan_text(plan))


def load_plan(path: str | os.PathLike[str], *, scheme: type[Plan] | None = None) -> Plan:
    """Read a saved plan. ``scheme`` is the class that made it, if no installed package has that."""
    return parse_plan(read_text(Path(path)), Path(path), scheme)


def plan_text(plan: Plan) -> str:
    data = {
        "format": _FORMAT,
        "version": _VERSION,
        "scheme": plan.scheme,
        **({"package": package} if (package := package_of(plan.scheme)) else {}),
        "network": network_data(plan.network),
    }
    with attributed_to(type(plan), "to give its decisions as JSON"):
        data["decisions"] = plan.decisions()
        return json.dumps(data, ensure_ascii=False, allow_nan=False) + "\n"


def parse_plan(text: str, path: Path, scheme: type[Plan] | None = None) -> Plan:
    """``path`` is only for messages."""
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", None)
        raise InputError(located(path, line, "not a plan file, or a damaged one")) from None
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise InputError(f"{path}: not a plan file; `nines plan NET -o FILE` writes one")
    if str(version := data.get("version")) != str(_VERSION):
        raise InputError(f"{path}: this Nines reads plans of version {_VERSION}, not {version}")
    network = network_from(Document(path, text, data), data.get("network"), ("network",))
    try:
        kind = _class_of(data, scheme)
    except InputError as error:
        raise InputError(*(f"{path}: {text}" for text in error.messages)) from error.__cause__
    with attributed_to(kind, f"to restore {path}"):
        try:
            return kind.restore(Problem(network), data["decisions"])
        except KeyError as error:
            raise InputError(f"{path}: the plan is damaged: {error} is missing") from None
        except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
            raise InputError(f"{path}: the plan is damaged: {error}") from None


def _class_of(data: dict[str, object], given: type[Plan] | None) -> type[Plan]:
    if not isinstance(name := data.get("scheme"), str):
        raise InputError("the plan is damaged: 'scheme' is missing")
    if given is None and name not in SCHEMES:
        if package := data.get("package"):
            raise InputError(f"the scheme {name!r} needs the package {package}; install it")
        raise InputError(
            unknown("scheme", name, SCHEMES),
            "install the package that adds it, or pass its class to load_plan",
        )
    if (kind := scheme_class(given or name)).scheme != name:
        raise InputError(f"this is a plan of {name!r}, not of {kind.scheme!r}")
    return kind
