"""Where independent pieces of work run: here, on this machine's cores, or on a Dask cluster.

The work is always a pure function of one large shared value and one small item, so results do not
depend on where it ran or on how many workers there were. A worker is one core: see ``threads``.
"""

from nines.workers.cluster import ClusterWorkers
from nines.workers.local import ProcessWorkers, Progress, Workers, follow_parent, usable_cores

__all__ = ["ProcessWorkers", "Progress", "Workers", "follow_parent", "open_workers", "usable_cores"]


def open_workers(
    count: int | None = None, *, scheduler: str | None = None, progress: Progress | None = None
) -> Workers:
    """The cluster behind a scheduler's address if there is one, else this machine's cores.

    Either way, at most ``count`` cores work at once.
    """
    if not scheduler:
        return ProcessWorkers(count, progress)
    return ClusterWorkers(scheduler, progress, count)
