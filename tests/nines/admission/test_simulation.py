import statistics
from dataclasses import replace
from itertools import pairwise

import pytest

from nines.admission import Admission
from nines.admission.arrivals import Arrivals, outages, requests
from nines.admission.simulation import Candidate, simulate
from tests.bookings import figure_one

BATE, SMORE = Candidate("bate", Admission.BATE), Candidate("smore", None)


def test_arrivals_have_their_means():
    drawn = requests(figure_one(), Arrivals(requests=3000, interval=10, lifetime=70, pairs=2))
    assert drawn[-1].start == pytest.approx(30_000, rel=0.05)
    assert statistics.mean(r.end - r.start for r in drawn) == pytest.approx(70, rel=0.05)
    assert statistics.mean(r.total_rate for r in drawn) == pytest.approx(3000, rel=0.05)


def test_a_link_is_down_as_often_and_as_long_as_stated():
    trace = outages(figure_one(), Arrivals(repair=10), until=500_000)
    spells = [end - start for start, end in pairwise(trace) if "DC1-DC2" in trace[start]]
    assert sum(spells) / 500_000 == pytest.approx(0.04, rel=0.1)
    assert statistics.mean(spells) == pytest.approx(10, rel=0.1)


def test_without_failures_or_shortage_nothing_is_refunded():
    safe = tuple(replace(link, failure_probability=0) for link in figure_one().links)
    workload = Arrivals(requests=15, load=0.01)
    for result in simulate(figure_one(links=safe), workload, [BATE, SMORE]):
        assert (result.admitted, result.slas_met, result.refunds) == (15, 15, 0)
        assert result.profit == pytest.approx(
            sum(r.price for r in requests(figure_one(), workload))
        )


def test_under_overload_admission_keeps_more_promises_and_the_seed_decides():
    workload = Arrivals(requests=30, load=0.6)
    bate, smore = first = simulate(figure_one(), workload, [BATE, SMORE])
    assert bate.admitted < smore.admitted == 30
    assert bate.slas_met > smore.slas_met
    assert simulate(figure_one(), workload, [BATE, SMORE]) == first
    assert simulate(figure_one(), replace(workload, seed=1), [BATE]) != [bate]
