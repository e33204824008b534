"""Schemes that are given as a class, with no package."""

import subprocess
import sys

import pytest

import nines
from nines import InputError, load_network, load_plan, make_plan, save_plan
from nines.schemes import ReactivePlan, default_schemes
from nines.schemes.smore import SmorePlan

TRIANGLE = load_network("example:triangle")

RELEASE_1 = """
import nines
from nines.problem import Problem
from nines.schemes.reactive import ReactivePlan


class InTurnPlan(ReactivePlan):
    scheme = "in-turn"

    def ration(self, state):
        router = self.routes.router(state)
        for rank in range(len(self.network.classes)):
            router.grow(state.routable * (self.problem.flow_class == rank), limit=1.0)
        return router


plan = InTurnPlan(Problem(nines.load_network("example:triangle")))
"""

NOTEBOOK = """
from functools import cached_property

from distributed import LocalCluster

import nines
from nines.schemes import TunnelAllocation
from nines.schemes.smore import SmorePlan
from nines.workers import ProcessWorkers

SHARE = 0.5


class Halved(TunnelAllocation):
    pass


class Half(SmorePlan):
    @cached_property
    def share(self):
        return SHARE

    def allocate(self, state):
        return Halved(self.problem, state, self.split(state) * self.share)


network = nines.load_network("example:triangle")
plan = nines.make_plan(network, Half)
local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
with LocalCluster(n_workers=1, **local) as cluster:
    pools = ProcessWorkers(2, patience=0), nines.open_workers(scheduler=cluster.scheduler_address)
    for workers in pools:
        with workers:
            print(nines.evaluate(plan, workers=workers).classes[0].percentile_loss)
(row,) = nines.compare(network, [Half]).document()["schemes"]
print(row["classes"][0]["percentile_loss"], row["scheme"])
"""


class Unnamed(SmorePlan):
    pass


def test_the_example_in_release_1s_manual():
    exec(RELEASE_1, names := {})
    assert names["plan"].respond(["A-B"]).losses.tolist() == [0.5, 0.5]
    assert nines.evaluate(names["plan"]).classes[0].percentile_loss == 0.5


@pytest.mark.slow
def test_a_class_that_no_other_process_can_import_runs_on_workers_dask_and_in_a_comparison():
    result = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert result.stdout.split() == ["0.75", "0.75", "0.75", "Half"], result.stderr


def test_a_subclass_is_not_saved_as_its_parent(tmp_path):
    save_plan(make_plan(TRIANGLE, Unnamed), path := tmp_path / "plan.json")
    assert type(load_plan(path, scheme=Unnamed)) is Unnamed
    with pytest.raises(InputError, match=r"(?s)plan.json: unknown scheme 'Unnamed'.*its class"):
        load_plan(path)
    with pytest.raises(InputError, match="a plan of 'Unnamed', not of 'smore'"):
        load_plan(path, scheme=SmorePlan)


def test_a_built_in_scheme_can_be_given_as_its_class():
    assert make_plan(TRIANGLE, SmorePlan).scheme == "smore"


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        (dict, "dict is not a subclass of nines.Plan"),
        (None, "None is not a subclass"),
        (ReactivePlan, "must define ration"),
        (type("Mine", (SmorePlan,), {"scheme": "smore"}), "a built-in scheme has that name"),
        (type("Mine", (SmorePlan,), {"scheme": "a,b"}), "only letters"),
        (type("Mine", (SmorePlan,), {"scheme": ["a"]}), "only letters"),
    ],
)
def test_what_is_no_scheme(scheme, words):
    with pytest.raises(InputError, match=words):
        make_plan(TRIANGLE, scheme)


def test_the_default_comparison_is_the_first_nine():
    assert default_schemes() == nines.SCHEMES[:9]
