"""Nines keeps HiGHS to one thread, beside a program's own use of highspy."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest

from nines.threads import run_single_threaded

OK = highspy.HighsStatus.kOk


def model(**options):
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    highs.addConstr(highs.addVariable(0, 1, 1) >= 0.5)
    return highs


def in_new_thread(work):
    """HiGHS has no scheduler there yet."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def threads():
    return set(os.listdir("/proc/self/task"))  # noqa: PTH208


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_run_starts_no_thread_and_leaves_the_caller_free_to_choose():
    def work():
        before, ours = threads(), model(threads=3)
        run_single_threaded(ours)
        assert ours.getObjectiveValue() == 0.5
        assert threads() <= before
        assert model(threads=3).run() == OK
        assert len(threads() - before) == 2

    in_new_thread(work)


def test_a_run_leaves_the_callers_own_scheduler_as_it_is():
    def work():
        assert model(threads=3).run() == OK
        ours = model()
        for cost in (1, 4):
            ours.changeColCost(0, cost)
            run_single_threaded(ours)
            assert ours.getObjectiveValue() == cost / 2
        assert model(threads=2).run() != OK
        assert model(threads=3).run() == OK

    in_new_thread(work)
