import pytest
from hypothesis import given
from hypothesis import strategies as st

from nines_broker.shares import share
from nines_broker.weights import SLOTS, slots

weights = st.lists(st.floats(1e-300, 1e308), min_size=1, max_size=300)


@given(weights)
def test_every_split_gets_exactly_256_slots(weights):
    installed = [weight for _, weight in slots(weights)]

    assert sum(installed) == SLOTS
    assert installed == [SLOTS] or min(installed) == 1


@given(weights)
def test_each_share_is_within_one_slot_of_its_weight(weights):
    buckets = slots(weights)
    relative = [weight / max(weights) for weight in weights]

    for index, weight in enumerate(relative):
        installed = sum(count for owner, count in buckets if owner == index)
        assert abs(installed - SLOTS * weight / sum(relative)) < 1


def test_the_heaviest_bucket_gives_up_the_unit_slot():
    assert slots([0.3, 0.5, 0.2]) == [(0, 77), (1, 127), (1, 1), (2, 51)]


@given(st.floats(0, 1e12), st.lists(st.floats(0, 1e12), min_size=1, max_size=20))
def test_hosts_shares_add_up_to_the_limit(limit, offered):
    shares = share(limit, offered)

    assert sum(shares) == pytest.approx(limit)
    assert min(shares) >= 0


@pytest.mark.parametrize(
    ("offered", "expected"),
    [
        ([0, 0], [50, 50]),
        ([20, 500, 900], [20, 40, 40]),
        ([10, 50], [30, 70]),
        ([0, 500], [5, 95]),
    ],
)
def test_hosts_share_a_limit_fairly_and_an_idle_one_can_start(offered, expected):
    assert share(100, offered) == pytest.approx(expected)
