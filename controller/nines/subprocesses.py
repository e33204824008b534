"""A generator that runs in a new interpreter, so that it can be ended at any moment.

``multiprocessing`` would run the caller's script again in the child. Here the child imports only
Nines: the job goes to its standard input, and what it yields comes back on its standard output.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any, cast

from nines.pickling import dumps

__all__ = ["ChildProcess", "serve"]

_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "  # Ctrl-C is the parent's.
    f"from {__name__} import serve; serve()"
)
_ENDED = object()
_EXIT_SECONDS = 5.0


class ChildProcess:
    """``close`` kills it. It also ends when its parent does."""

    def __init__(self, generator: Callable[..., Iterator[object]], *arguments: object) -> None:
        job = dumps((generator, arguments))
        search_path = os.pathsep.join(os.fspath(folder) or os.curdir for folder in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": search_path},
        )
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)
        self._results: queue.SimpleQueue[object] = queue.SimpleQueue()
        threading.Thread(target=self._exchange, args=(job,), daemon=True).start()

    def receive(self, seconds: float | None = None) -> Any:
        """The next value. Raises ``TimeoutError``, or ``EOFError`` if the process has ended."""
        try:
            result = self._results.get(timeout=seconds)
        except queue.Empty:
            raise TimeoutError from None
        if result is _ENDED:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
            raise EOFError(f"its process ended with status {self._process.returncode}")
        return result

    def _exchange(self, job: bytes) -> None:
        try:
            with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError), self._output:
                self._input.write(job)
                self._input.flush()
                while True:
                    self._results.put(pickle.load(self._output))
        finally:
            self._results.put(_ENDED)

    def close(self, grace: float = 0.0) -> None:
        """Within ``grace`` seconds the generator may unwind, and stop workers of its own."""
        if grace:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(grace)
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._input.close()


def serve() -> None:
    """The child's side."""
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a scheme prints must not land among the results.
    try:
        generator, arguments = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):  # The parent ended while it sent the job.
        os._exit(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    signal.signal(signal.SIGTERM, _unwind)
    try:
        for result in generator(*arguments):
            with suppress(BrokenPipeError):  # The parent has ended, and so will this.
                results.write(pickle.dumps(result))
                results.flush()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _unwind(*_: object) -> None:
    """The exit is raised wherever the child happens to be. In a finaliser or an import that makes a
    traceback, which is of no use to anyone, and the parent's kill follows."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.exit()


def _exit_with_parent() -> None:
    os.read(0, 1)  # Nothing more is sent, so this returns when the parent's end closes.
    os._exit(1)
