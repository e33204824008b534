"""The public networks that benchmarks run on."""

import csv
import os
import sys
from pathlib import Path

from nines import Network
from nines.formats.importers.flexile import import_flexile

__all__ = ["datasets", "flexile_names", "flexile_network"]


def datasets() -> Path:
    if not (folder := os.environ.get("NINES_DATASETS")):
        sys.exit("set NINES_DATASETS to the folder of public networks (docs/development.md)")
    return Path(folder)


def flexile_names() -> list[str]:
    """The 17 networks of the Flexile data, smallest first."""
    return list(dict.fromkeys(row["network"] for row in _settings()))


def flexile_network(name: str, classes: int) -> Network:
    """A network with the paper's load and targets for one or two classes."""
    row = next(r for r in _settings() if (r["network"], int(r["classes"])) == (name, classes))
    targets = [float(row[key]) for key in ("high_availability", "availability") if row[key]]
    return import_flexile(
        datasets() / "flexile" / name,
        classes=classes,
        scale=float(row["scale"]),
        availabilities=targets,
    ).network


def _settings() -> list[dict[str, str]]:
    with (datasets() / "flexile" / "optimum.csv").open(newline="") as file:
        return list(csv.DictReader(file))
