"""Whenever a controller dies, the next has its accounts, at a small price in bytes."""

import random
from contextlib import aclosing, nullcontext
from dataclasses import astuple
from types import SimpleNamespace

import pytest

from nines import FlowKey
from nines.admission import Account
from nines_controller.checkpoint import Checkpointer
from nines_controller.planning.demand_estimate import DemandEstimate
from nines_controller.rollout.link_state import LinkState
from nines_controller.sla.error_budget import ErrorBudgets
from nines_controller.store import StoreError
from nines_controller.store.sqlite import SqliteStore
from nines_protos.v1.site_pb2 import LinkObservation

FLOWS = [FlowKey(f"site{a}", f"site{b}", "gold") for a in range(50) for b in range(50)]
NOON = 20_000.5 * 86_400


class Store(SqliteStore):
    """A write that it loses the answer to has happened all the same."""

    loses_answers = False
    written = 0

    async def _write(self, key, packed):
        await super()._write(key, packed)
        self.written += len(packed)
        if self.loses_answers:
            raise StoreError("no answer")


class Observer:
    def __init__(self, store):
        self.budgets, self.links, self.estimate = ErrorBudgets(), LinkState(0), DemandEstimate(300)
        self.requests = SimpleNamespace(accounts={})
        self.checkpointer = Checkpointer(
            store, self.budgets, self.links, self.requests, self.estimate
        )

    def measure(self, rng):
        self.estimate.restore([*key, rng.uniform(1, 100)] for key in FLOWS)

    def seconds(self):
        rows = self.budgets.data(past=False) + self.budgets.data(past=True)
        requests = self.requests.accounts.items()
        return {tuple(row[:-1]): row[-1] for row in rows} | {
            (name, part): value
            for name, each in requests
            for part, value in enumerate(astuple(each))
        }


@pytest.fixture
async def store(tmp_path):
    async with aclosing(Store(tmp_path)) as opened:
        yield opened


async def recovered(store):
    await (heir := Observer(store)).checkpointer.recover()
    return heir


async def test_a_successor_has_the_accounts_and_links_of_the_last_second(store):
    rng, live = random.Random(0), Observer(store)
    now = NOON + 43_200 - 30  # Midnight comes half-way.
    for second in range(60):
        now += rng.uniform(1, 1.1)
        short = rng.sample(FLOWS[:40], 25) if second % 7 == 0 else None
        live.budgets.note(now, short)
        live.measure(rng)
        live.links.hear("A", [LinkObservation(link="A-B", up=rng.random() < 0.5)])
        accounts = live.requests.accounts
        accounts |= {name: each.after(1.03, rng.random() < 0.5) for name, each in accounts.items()}
        if second % 11 == 0:
            accounts[f"request{second}"] = Account()
        if second == 40:
            del accounts["request11"]
        store.loses_answers = second % 9 == 8
        with pytest.raises(StoreError) if store.loses_answers else nullcontext():
            await live.checkpointer.save()

        heir = await recovered(store)
        assert heir.seconds() == pytest.approx(live.seconds(), abs=1e-3, rel=0)
        assert heir.links.down_reports == live.links.down_reports


async def test_a_busy_network_writes_little_and_an_idle_one_nothing(store):
    rng, live = random.Random(0), Observer(store)
    live.budgets.note(NOON, FLOWS[::2])
    for second in range(1, 61):
        live.budgets.note(NOON + second * 1.0013)
        live.measure(rng)
        await live.checkpointer.save()
    assert store.written / 60 < 3000

    live.budgets.note(NOON + 61, [])
    for _ in range(20):
        await live.checkpointer.save()
    assert (await recovered(store)).estimate.data() == live.estimate.data()
    store.written = 0
    for _ in range(20):
        await live.checkpointer.save()
    assert store.written == 0


async def test_what_an_earlier_release_wrote_since_is_not_overlaid(store):
    live = Observer(store)
    live.measure(random.Random(0))
    live.budgets.note(NOON, FLOWS[:1])
    for second in (1, 2):
        live.budgets.note(NOON + second)
        await live.checkpointer.save()
    rows = [[20_000, *FLOWS[0], 7.0]]
    await store.put("records", {"accounts": rows, "links": [], "forecast": [], "requests": {}})
    assert list((await recovered(store)).seconds().values()) == [7.0]
