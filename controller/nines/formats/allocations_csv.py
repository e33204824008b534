"""Every scenario's tunnel rates as CSV, so that a plan can be checked by arithmetic alone."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nines.allocation import Allocation
from nines.formats.text import replacing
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
            failed = ";".join(sorted(allocation.failed))
            matrix = [allocation.matrix] if network.matrices else []
            writer.writerows(
                [
                    failed,
                    flow.traffic_class,
                    flow.source,
                    flow.target,
                    ";".join(links),
                    rate,
                    *matrix,
                ]
                for flow, links, rate in allocation.tunnels()
            )

        yield write
