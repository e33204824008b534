import numpy as np
import pytest
from scipy.optimize import linprog

from nines.problem import Problem
from nines.solver import Entries, InfeasibleError, Program, Routes
from tests import plain
from tests.networks import random_network


def crowded(seed, load):
    """Many more flows than links, so that most stay pinned."""
    network = random_network(seed, sites=12, extra_links=8, flows=120, load=load)
    failed, problem = [network.links[seed].id], Problem(network)
    return problem, problem.state(failed), plain.PathProgram(network, failed)


@pytest.mark.parametrize("seed", range(5))
def test_growth_equals_the_full_program_and_prices_prove_it(seed):
    problem, state, program = crowded(seed, 0.5)
    router = Routes(problem).router(state)
    step = router.grow(state.routable, 1.0)
    assert step == pytest.approx(program.best(np.zeros(120), np.flatnonzero(program.connected)))
    assert step < 1
    assert router.flow_prices() @ router.rates == pytest.approx(router.prices @ state.capacity)
    assert router.split().sum(axis=0) == pytest.approx(step * state.routable)
    assert Routes(problem).router(state, state.routable * step * 0.999).fit()
    assert not Routes(problem).router(state, state.routable * step * 1.001).fit()


@pytest.mark.parametrize("seed", range(5))
def test_shedding_costs_what_the_full_program_says(seed):
    problem, state, program = crowded(seed, 0.5)
    costs = np.random.default_rng(seed).uniform(0.1, 1, 120)
    shed = Routes(problem).router(state, state.routable).shed(costs, state.routable)
    worth = costs * state.routable
    rows = np.vstack([program.load, program.share])
    kept = linprog(-worth @ program.share, rows, np.append(program.capacity, np.ones(120)))
    assert costs @ shed == pytest.approx(worth.sum() + kept.fun)
    assert Routes(problem).router(state, state.routable).shed(costs, state.routable / 100) is None


@pytest.mark.parametrize("seed", range(5))
def test_settling_takes_the_shortest_routing(seed):
    problem, state, program = crowded(seed, 0.5)
    share = 0.98 * program.best(np.zeros(120), np.flatnonzero(program.connected))
    split = Routes(problem).settle(state, share * state.routable).split()
    wanted = share * program.connected
    shortest = linprog(
        program.load.sum(axis=0), program.load, program.capacity, program.share, wanted
    )
    assert (split * problem.length).sum() * problem.unit == pytest.approx(shortest.fun)


def test_a_program_keeps_tiny_coefficients_and_reports_infeasibility():
    program = Program()
    x = program.add_columns(1, cost=-1, upper=1e12)
    program.add_rows(1, Entries(0, x, 1e-10), upper=1)
    assert program.solve().values == pytest.approx([1e10])
    program.add_rows(1, Entries(0, x), lower=2e10)
    with pytest.raises(InfeasibleError):
        program.solve()
