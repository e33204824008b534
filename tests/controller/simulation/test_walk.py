"""Seeded walks pass on the controller, and fail on controllers with known faults."""

from dataclasses import replace

import pytest

from nines import Network
from nines_controller import controller
from nines_controller.failover import peaks
from nines_controller.monitoring import status
from nines_controller.planning import network_changes
from nines_controller.rollout import reactor
from nines_controller.rollout.transitions import Step
from nines_controller.sla.requests import RequestRegistry
from nines_controller.steady_time import SteadyTime
from tests.controller.simulation.walk import walk

SEEDS = range(16)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_walk(seed, tmp_path):
    walk(seed, tmp_path)


def accounts_follow_the_wall_clock(patch):
    patch(SteadyTime, "running", lambda self: self._clock.wall())


def drains_ignore_what_is_down(patch):
    effect_of = controller.effect_of

    def blind(before, after, down, now):
        return effect_of(before, after, frozenset(), now)._replace(down=sorted(down))

    patch(controller, "effect_of", blind)


def matrices_scale_overrides(patch):
    right = Network.with_demands
    patch(Network, "with_demands", lambda self, d: replace(right(self, d), matrices=self.matrices))


def a_name_is_listed_once(patch):
    entries = RequestRegistry.entries
    patch(
        RequestRegistry,
        "entries",
        lambda self: list({e.request.name: e for e in entries(self)}.values()),
    )


def a_broken_request_is_met(patch):
    statement = status.statement
    patch(status, "statement", lambda *args, promised, **more: statement(*args, **more))


def a_cut_file_goes_live(patch):
    patch(network_changes, "_MUCH", 1)


def changes_go_out_in_one_step(patch):
    patch(reactor, "steps_between", lambda old, new, *_: [Step(new.intents)])


def peaks_ignore_capacity(patch):
    patch(peaks, "trimmed", lambda problem, split, room: split)


FAULTS = {
    accounts_follow_the_wall_clock: "the error budget is wrong",
    drains_ignore_what_is_down: "a drain (that was called harmless|showed the wrong loss)",
    matrices_scale_overrides: "the demands are not those that were given",
    a_name_is_listed_once: "a request is lost",
    a_broken_request_is_met: "a broken request looks kept",
    a_cut_file_goes_live: "the file is wrongly held, or wrongly accepted",
    changes_go_out_in_one_step: "has 0 r|is overloaded",
    peaks_ignore_capacity: "is overloaded",
}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
@pytest.mark.slow
def test_the_walks_catch_a_fault(fault, monkeypatch, tmp_path):
    def all_walks():
        for seed in SEEDS:
            walk(seed, tmp_path)

    fault(monkeypatch.setattr)
    with pytest.raises(AssertionError, match=FAULTS[fault]):
        all_walks()
