import itertools

import numpy as np
import pytest

from nines import Link, Network
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.exact import reserve_exactly
from nines.schemes.bate.packing import pack
from nines.schemes.bate.tunnel_availability import FailureModel
from tests.bookings import every_scenario


def can_keep(network, asks):
    """Two claims on two parallel links, in whole units, where whole reservations are enough."""
    scenarios = list(every_scenario(network))

    def keeps(rate, target, held):
        live = (
            p
            for failed, p in scenarios
            if sum(h for h, k in zip(held, network.links, strict=True) if k.id not in failed)
            >= rate
        )
        return sum(live) >= target

    capacities = [int(link.capacity) for link in network.links]
    return any(
        keeps(*asks[0], held) and keeps(*asks[1], np.subtract(capacities, held))
        for held in itertools.product(*(range(capacity + 1) for capacity in capacities))
    )


@pytest.mark.parametrize("unit", [1e-2, 1e-5])
def test_the_program_and_the_packing_against_every_reservation(unit):
    rng, answers = np.random.default_rng(0), []
    for _ in range(40):
        links = tuple(
            Link(name, "A", "B", rng.integers(3, 9), failure_probability=rng.uniform(1, 5) * unit)
            for name in "xy"
        )
        network = Network(name="pair", links=links)
        asks = [(rng.integers(1, 7), 1 - rng.uniform(0.3, 8) * unit) for _ in range(2)]
        paths = FailureModel.exact(network).paths(["A"], [[("x",), ("y",)]])
        claims = [Claim(paths, np.array([float(rate)]), target) for rate, target in asks]
        capacity = np.repeat([float(link.capacity) for link in links], 2)
        answers.append(can_keep(network, asks))
        assert (reserve_exactly(capacity, claims) is not None) == answers[-1]
        assert (pack(capacity, claims) is not None) == answers[-1]
    assert 10 < sum(answers) < 30


def test_half_on_each_of_three_survives_any_one_failure():
    links = tuple(Link(name, "A", "B", 5, failure_probability=0.01) for name in "xyz")
    paths = FailureModel.exact(Network(name="three", links=links)).paths(
        ["A"], [[("x",), ("y",), ("z",)]]
    )
    level, (held,), _ = pack(np.full(6, 5.0), [Claim(paths, np.array([20.0]), 0.999)], least=0.1)
    assert level == pytest.approx(0.5)
    assert held.availability == pytest.approx(0.99**3 + 3 * 0.01 * 0.99**2)
