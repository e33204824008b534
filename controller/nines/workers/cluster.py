"""Work on a Dask cluster, which repeats the tasks of any worker that it loses.

Dask itself waits for ever for a worker to come, or for a silent scheduler to speak. Here both get
30 s. A cluster that is slow to replace workers can set Dask's ``no-workers-timeout``, on this side.
"""

import logging
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import islice
from typing import Any

from nines.errors import InputError, SolverError
from nines.pickling import dumps
from nines.threads import single_threaded_blas
from nines.workers.local import Item, Progress, Result, Shared, Workers, chunks_of

__all__ = ["ClusterWorkers"]

_CONNECT_SECONDS = 10.0
_ANSWER_SECONDS = 30.0
_NO_WORKER_SECONDS = 30.0
_CLOSE_SECONDS = 3.0
_POLL_SECONDS = 0.5


class ClusterWorkers(Workers):
    """Runs at most ``count`` tasks at once, if that is given. A task uses one thread."""

    def __init__(
        self, scheduler: str, progress: Progress | None = None, count: int | None = None
    ) -> None:
        super().__init__(progress=progress)
        try:
            self._distributed, dask = import_module("distributed"), import_module("dask")
        except ImportError:
            raise InputError(
                "a Dask scheduler needs an extra: pip install 'nines-te[cluster]'"
            ) from None
        self._scheduler, self._count = scheduler, count
        configured = dask.config.get("distributed.scheduler.no-workers-timeout", None)
        self._no_worker_seconds = dask.utils.parse_timedelta(configured or _NO_WORKER_SECONDS)
        self._shared: object = None
        self._remote: object = None
        self._client: Any = None
        try:
            self._client = self._distributed.Client(
                scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
            )
            self._wait_for_workers()
        except (OSError, ValueError, _NoWorkerError) as error:
            self.close()
            cause = str(error) or "it does not answer"
            raise InputError(f"cannot use the Dask scheduler at {scheduler}: {cause}") from None

    def _run(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        if len(items) < 2:  # Not worth the round trip.
            yield from super()._run(function, shared, items)
            return
        for outcome in self._outcomes(function, shared, items):
            if isinstance(outcome, Exception):
                raise outcome
            yield from pickle.loads(outcome)

    def _outcomes(self, function: object, shared: object, items: Sequence[Item]) -> Iterator[Any]:
        """What ``_run_task`` returns for each chunk, in order."""
        pickled = None if shared is self._shared else dumps(shared)
        with self._explaining_failures():
            if pickled is not None:
                # A task rather than scattered data, so that the scheduler can make it again.
                self._remote = self._client.submit(pickle.loads, pickled, pure=False)
                self._shared = shared
            workers, remote = self._wait_for_workers(), self._remote
            unsent = (
                self._client.submit(_run_task, remote, dumps((function, chunk)), pure=False)
                for chunk in chunks_of(items, min(workers, self._count or workers))
            )
            running = deque(islice(unsent, self._count))
            while running:
                outcome = self._result(running.popleft())
                running.extend(islice(unsent, 1))
                yield outcome

    def _result(self, future: Any) -> object:
        while True:
            try:  # Once the task is done, the time is for fetching its result.
                return future.result(timeout=_ANSWER_SECONDS if future.done() else _POLL_SECONDS)
            except TimeoutError:
                self._wait_for_workers()

    def _wait_for_workers(self) -> int:
        """How many there are, once there are any."""
        deadline = time.monotonic() + self._no_worker_seconds
        while not (workers := self._client.nthreads(callback_timeout=_ANSWER_SECONDS)):
            if time.monotonic() > deadline:
                raise _NoWorkerError(f"it has had no worker for {self._no_worker_seconds:g} s")
            time.sleep(_POLL_SECONDS / 5)
        return len(workers)

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        """Dask has no one type for its errors, but the work's own never pass through here."""
        try:
            yield
        except Exception as error:
            self._shared = self._remote = None
            message = f"the Dask cluster at {self._scheduler} failed: {self._cause(error)}"
            raise SolverError(message) from error

    def _cause(self, error: Exception) -> str:
        if isinstance(error, _NoWorkerError):
            return str(error)
        if isinstance(error, self._distributed.KilledWorker):
            return "one task killed every worker that tried it, perhaps for lack of memory"
        if isinstance(error, CancelledError | OSError) or self._client.status != "running":
            return "its scheduler has stopped, restarted or does not answer"
        first_line = str(error).partition("\n")[0]
        return f"{type(error).__name__}: {first_line} (has every node the same packages?)"

    def close(self) -> None:
        self._shared = self._remote = None
        if self._client is None:
            return

        def quiet(_: logging.LogRecord) -> bool:
            return False

        log = logging.getLogger("distributed.client")
        log.addFilter(quiet)  # A client that is closed while it reconnects logs a traceback.
        try:
            with suppress(OSError):  # A scheduler that is gone has nothing left to release.
                self._client.close(timeout=_CLOSE_SECONDS)
        finally:
            log.removeFilter(quiet)


class _NoWorkerError(Exception):
    pass


def _run_task(shared: object, pickled: bytes) -> bytes | Exception:
    """The work's own error is returned, which tells it from the cluster's."""
    function, items = pickle.loads(pickled)
    try:
        with single_threaded_blas():
            return dumps([function(shared, item) for item in items])
    except Exception as error:
        error.add_note(f"On a Dask worker:\n{traceback.format_exc()}")
        return error
