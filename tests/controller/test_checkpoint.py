"""Whenever a controller dies, the next has its accounts, at a small price in bytes."""

import random
from contextlib import aclosing, nullcontext
from dataclasses import astuple
from types import SimpleNamespace

import pytest

from nines import FlowKey
from nines.admission import Account
from nines_controller.checkpoint import Records
from nines_controller.planning.demand_estimate import Forecast
from nines_controller.rollout.link_state import LinkWatch
from nines_controller.sla.error_budget import Accounts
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
        self.accounts, self.links, self.forecast = Accounts(), LinkWatch(0), Forecast(300)
        self.desk = SimpleNamespace(accounts={})
        self.records = Records(store, self.accounts, self.links, self.desk, self.forecast)

    def measure(self, rng):
        self.forecast.restore([*key, rng.uniform(1, 100)] for key in FLOWS)

    def seconds(self):
        rows = self.accounts.data(past=False) + self.accounts.data(past=True)
        requests = self.desk.accounts.items()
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
    await (heir := Observer(store)).records.recover()
    return heir


async def test_a_successor_has_the_accounts_and_links_of_the_last_second(store):
    rng, live = random.Random(0), Observer(store)
    now = NOON + 43_200 - 30  # Midnight comes half-way.
    for second in range(60):
        now += rng.uniform(1, 1.1)
        short = rng.sample(FLOWS[:40], 25) if second % 7 == 0 else None
        live.accounts.note(now, short)
        live.measure(rng)
        live.links.hear("A", [LinkObservation(link="A-B", up=rng.random() < 0.5)])
        accounts = live.desk.accounts
        accounts |= {name: each.after(1.03, rng.random() < 0.5) for name, each in accounts.items()}
        if second % 11 == 0:
            accounts[f"request{second}"] = Account()
        if second == 40:
            del accounts["request11"]
        store.loses_answers = second % 9 == 8
        with pytest.raises(StoreError) if store.loses_answers else nullcontext():
            await live.records.save()

        heir = await recovered(store)
        assert heir.seconds() == pytest.approx(live.seconds(), abs=1e-3, rel=0)
        assert heir.links.complaints == live.links.complaints


async def test_a_busy_network_writes_little_and_an_idle_one_nothing(store):
    rng, live = random.Random(0), Observer(store)
    live.accounts.note(NOON, FLOWS[::2])
    for second in range(1, 61):
        live.accounts.note(NOON + second * 1.0013)
        live.measure(rng)
        await live.records.save()
    assert store.written / 60 < 3000

    live.accounts.note(NOON + 61, [])
    for _ in range(20):
        await live.records.save()
    assert (await recovered(store)).forecast.data() == live.forecast.data()
    store.written = 0
    for _ in range(20):
        await live.records.save()
    assert store.written == 0


async def test_what_an_earlier_release_wrote_since_is_not_overlaid(store):
    live = Observer(store)
    live.measure(random.Random(0))
    live.accounts.note(NOON, FLOWS[:1])
    for second in (1, 2):
        live.accounts.note(NOON + second)
        await live.records.save()
    rows = [[20_000, *FLOWS[0], 7.0]]
    await store.put("records", {"accounts": rows, "links": [], "forecast": [], "requests": {}})
    assert list((await recovered(store)).seconds().values()) == [7.0]
