"""Keeping HiGHS and BLAS to one thread each, so that a worker is one core.

Left alone, both start threads by the machine's size, in every process. BLAS also splits its sums
among them, so the last digits of a result would depend on their number.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import highspy

__all__ = ["run_single_threaded", "single_threaded_blas"]

_ERROR = highspy.HighsStatus.kError


def run_single_threaded(highs: Any) -> None:
    """``highs.run()`` on one thread, whatever else the program does with highspy.

    The first run in a thread starts that thread's scheduler, and HiGHS refuses any later run that
    asks for another size. So ours is removed after the run, and if the caller's is in the way, the
    run moves to a new thread.
    """
    if _run(highs) == _ERROR and _run(_empty_model()) == _ERROR:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_run, highs).result()
    else:
        highspy.Highs.resetGlobalScheduler(False)  # Despite its name, only this thread's.


def _run(highs: Any) -> object:
    highs.setOptionValue("threads", 1)
    return highs.run()


def _empty_model() -> Any:
    """Nothing but the scheduler can make its run fail."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    return highs


_lock, _restore, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is the whole process's, so it is put back when the last such block ends."""
    global _holders
    with _lock:
        if not _holders:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore.close()


@cache
def _libraries() -> Any:
    return import_module("threadpoolctl").ThreadpoolController()
