"""The networks that come with Nines, named ``example:NAME`` wherever a file is expected."""

import os
from pathlib import Path

from nines.errors import InputError, unknown

__all__ = ["examples", "resolve"]

_PREFIX = "example:"


def examples() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    in_wheel, in_checkout = package / "bundled", package.parents[1] / "examples"
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def resolve(path: str | os.PathLike[str]) -> Path:
    """The file that a name on a command line stands for."""
    name = os.fspath(path)
    if not name.startswith(_PREFIX):
        if not os.path.lexists(name) and name in examples():
            raise InputError(f"{name}: no such file; did you mean '{_PREFIX}{name}'?")
        return Path(name)
    name, bundled = name.removeprefix(_PREFIX), examples()
    if name not in bundled:
        raise InputError(unknown("example", name, bundled))
    return bundled[name]
