"""Every scenario's tunnel rates as CSV, so that a plan can be checked by arithmetic alone."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nines.allocation import Allocation
from nines.formats.text import csv_cell, replacing
from nines.model import Network

__all__ = ["allocations_csv"]


@contextmanager
def allocations_csv(network: Network, path: Path) -> Iterator[Callable[[Allocation], None]]:
    """Yield a function that writes one allocation. Several matrices add a ``matrix`` column."""
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        extra = ["matrix"] if network.matrices else []
        writer.writerow(["failed", "class", "from", "to", "links", "rate", *extra])

        def write(allocation: Allocation) -> None:
            failed = csv_cell(";".join(sorted(allocation.failed)))
            matrix = [csv_cell(allocation.matrix or "")] if network.matrices else []
            for flow, links, rate in allocation.tunnels():
                names = flow.traffic_class, flow.source, flow.target, ";".join(links)
                writer.writerow([failed, *map(csv_cell, names), rate, *matrix])

        yield write
