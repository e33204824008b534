"""Counter-offers against trying every round number, and against plain linear programs."""

from collections import Counter
from dataclasses import replace

import pytest
from scipy.optimize import linprog

from nines import InputError
from nines.admission import Admission, Admitted, Refused, cancel, decide
from tests.bookings import ask, book_of, every_scenario, figure_one, paths_of, random_requests
from tests.networks import arcs_of, random_network


def refusals(seed, rule, count):
    network = random_network(seed, sites=4, flows=0)
    book, found = book_of(network), []
    for request in random_requests(network, seed, 40, pairs=1, dated=False):
        decision = decide(book, request, 0, admission=rule, offers=False)
        if isinstance(decision, Refused):
            found.append((request, decide(book, request, 0, admission=rule)))
            if len(found) == count:
                return found
        book = decision.book
    raise AssertionError("too few refusals")


def at_rate(request, rate):
    return replace(request, bandwidth=(request.bandwidth[0]._replace(rate=rate),))


def admits(book, request, rule):
    return isinstance(decide(book, request, 0, admission=rule, offers=False), Admitted)


def most_that_fits(book, request):
    """With nothing moved: one LP for each family of live tunnel sets that is likely enough."""
    network, ((source, target, _),) = book.supply.network, request.bandwidth
    tunnels, held, chance = book.supply.tunnels(source, target), Counter(), Counter()
    for site, links, rate in paths_of(p for b in book.bookings.values() for p in b.reserved):
        held.update(dict.fromkeys(arcs_of(network, site, links), rate))
    for failed, probability in every_scenario(network):
        chance[frozenset(t for t in tunnels if failed.isdisjoint(t))] += probability
    arcs = sorted({arc for tunnel in tunnels for arc in arcs_of(network, source, tunnel)})
    rows = [[arc in arcs_of(network, source, t) for t in tunnels] + [0] for arc in arcs]
    room = [max(network.link(arc[0]).capacity - held[arc], 0) for arc in arcs]

    families = [frozenset()]  # Each has, with any set, all the sets that contain it.
    for live in sorted(filter(None, chance), key=len, reverse=True):
        larger = {other for other in chance if other > live}
        families += [family | {live} for family in families if larger <= family]
    enough = [f for f in families if sum(chance[live] for live in f) >= request.availability]
    best, cost = 0.0, [0] * len(tunnels) + [-1]
    for family in (f for f in enough if not any(other < f for other in enough)):
        carried = [[-(t in live) for t in tunnels] + [1] for live in family]
        best = max(best, -linprog(cost, rows + carried, room + [0] * len(family)).fun)
    return best


def test_fixed_admission_offers_all_that_is_free():
    """What is in the way could move, but under this rule it does not."""
    book = book_of(figure_one(), ask("a", 10, 0.9), ask("b", 10, 0.9))
    unreliable, reliable = sorted("ab", key=lambda name: book.booking(name).availability)
    book = decide(cancel(book, reliable), ask("in the way", 3, 0.9), 0).book
    book, strict = cancel(book, unreliable), ask("strict", 11, 0.99)
    assert decide(book, strict, 0, admission=Admission.FIXED).lower_rate.total_rate == 7000
    assert decide(book, strict, 0).lower_rate.total_rate == 10_000


@pytest.mark.parametrize("seed", range(5))
def test_fixed_offers_against_every_way_to_meet_the_target(seed):
    for request, refusal in refusals(seed, Admission.FIXED, 4):
        offered = refusal.lower_rate.total_rate if refusal.lower_rate else 0.0
        most = most_that_fits(refusal.book, request)
        assert most * 0.99 - 1e-3 <= offered <= most * (1 + 1e-7)


@pytest.mark.parametrize("rule", Admission)
@pytest.mark.parametrize("seed", range(2))
def test_an_offer_is_admitted_and_nothing_better_is(seed, rule):
    for request, refusal in refusals(seed, rule, 2):
        book, rate, availability = refusal.book, refusal.lower_rate, refusal.lower_availability
        assert all(admits(book, offer, rule) for offer in (rate, availability) if offer)
        low = rate.total_rate * 1.011 if rate else 0.002
        rates = [low + (request.total_rate - low) * step / 6 for step in range(6)]
        assert not any(admits(book, at_rate(request, more), rule) for more in rates)
        assert low >= most_that_fits(book, request)
        above = availability.availability if availability else 0
        targets = [t for t in (0.01, 0.5, 0.8, 0.9, 0.95, 0.99) if above < t < request.availability]
        assert not any(admits(book, replace(request, availability=t), rule) for t in targets)


def test_a_rule_may_be_given_by_name():
    book = book_of(figure_one(), ask("a", 10, 0.9), ask("b", 10, 0.9))
    book = cancel(book, min("ab", key=lambda name: book.booking(name).availability))
    assert not admits(book, ask("strict", 5, 0.99), "fixed")
    with pytest.raises(InputError, match="did you mean 'fixed'"):
        admits(book, ask("strict", 5, 0.99), "fixd")
