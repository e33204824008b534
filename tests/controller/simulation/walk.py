"""A seeded walk through everything that can happen to a controller, checked after each step.

``python -m tests.controller.simulation.walk FIRST LAST`` takes the seeds from FIRST up to LAST.
"""

import asyncio
import copy
import logging
import math
import sys
import tempfile
import traceback
from itertools import permutations
from pathlib import Path
from random import Random

import pytest

from nines_protos.v1 import operator_pb2 as api
from tests.controller.simulation.machine import QUICKEST_PROCESS
from tests.controller.simulation.model import Booked, Model
from tests.controller.simulation.wan import RefusedError, simulate

STEPS = 40
LINKS = {"ab": "AB", "ab2": "AB", "bc": "BC", "cd": "CD", "da": "DA", "ac": "AC"}
PAIRS = list(permutations("ABCD", 2))
CLASSES = {"gold": (0.99, 46), "bulk": (0.9, 0)}
TUNNEL_SCHEMES = ["flexile", "flexile", "flexile", "bate", "smore", "swan-maxmin", "teavar", "ffc"]
YEAR = 365 * 86_400


def random_network(random):
    """The link ``ac`` and the matrices come and go."""
    links = [
        {
            "id": link,
            "between": list(ends),
            "capacity": random.choice([10, 20, 40]),
            "failure_probability": 0.001,
            "sublinks": random.choice([1, 1, 1, 2]),
        }
        for link, ends in LINKS.items()
        if link != "ac" or random.random() < 0.7
    ]
    flows = [
        {"from": a, "to": b, "class": random.choice(list(CLASSES)), "demand": random.randint(1, 9)}
        for a, b in random.sample(PAIRS, 6)
    ]
    classes = [{"name": k, "availability": p, "dscp": dscp} for k, (p, dscp) in CLASSES.items()]
    network = {"version": 1, "links": links, "classes": classes, "flows": flows}
    if random.random() < 0.5:
        network["matrices"] = [
            {
                "name": "usual",
                "probability": 0.7,
                "scale": 0.5,
                "flows": [flows[0] | {"demand": 3}],
            },
            {"name": "busy", "probability": 0.3, "scale": 1.5},
        ]
    return network | {"policy": {"cutoff": 1e-4}}


def now():
    return asyncio.get_running_loop().time()


class Walk:
    """Each action changes the model once the controller has acknowledged it."""

    def __init__(self, wan, seed):
        self.wan, self.random, self.story = wan, Random(seed), []
        self.model = Model(random_network(self.random))
        self.since = 0.0
        self.planned_capacities = None
        """Set while every change is a planned one, which must be safe after each site's turn."""
        wan.on_install = self.check_in_transit

    async def run(self):
        self.wan.write(self.model.network)
        await self.wan.start(**self.flags())
        await self.check()
        weights = {
            self.fail: 3,
            self.repair: 3,
            self.flap: 1,
            self.drain: 3,
            self.undrain: 2,
            self.set_demand: 2,
            self.submit: 4,
            self.resubmit: 1,
            self.cancel: 2,
            self.edit: 1,
            self.starve_a_request: 1,
            self.cut_file: 1,
            self.reload: 1,
            self.preview: 1,
            self.step_clock: 2,
            self.restart: 2,
            self.rest: 3,
        }
        for action in self.random.choices(list(weights), list(weights.values()), k=STEPS):
            self.story.append(f"{now():.1f} s: {action.__name__}")
            self.planned_capacities = self.model.capacities
            await action()
            await self.check()

    @property
    def has_tunnels(self):
        return self.wan.settings.scheme in TUNNEL_SCHEMES

    def tell(self, *details):
        self.story[-1] += "".join(f" {' '.join(str(detail).split())}" for detail in details)

    def pass_time(self, limits=None):
        self.model.pass_time(self.since, now(), limits)
        self.since = now()

    def check_in_transit(self):
        if self.planned_capacities and self.has_tunnels:
            self.model.check_loads(self.wan.loads(), self.planned_capacities)

    async def check(self):
        wan, model = self.wan, self.model
        while True:
            status, flows, listed = await wan.settled(), await wan.flows(), await wan.requests()
            if model.next_event(now() - 3) > now() + 2:
                break
        self.pass_time()
        limits, loads = wan.limits(), wan.loads() if self.has_tunnels else None
        assert status.scheme == wan.settings.scheme
        assert status.file_held == model.held, "the file is wrongly held, or wrongly accepted"
        assert model.held or not status.error or "not stored" in status.error
        assert not status.fallback
        assert 0 <= status.plan.age_seconds <= now()
        assert all(0 <= r.acknowledged_at - r.reported_at < 3 for r in status.reactions)
        model.check_links(status, wan.down, loads)
        model.check_loads(loads or {}, model.capacities, wan.down | model.drained)
        model.check_flows(status, flows, limits)
        model.check_budgets(status)
        model.check_requests(listed, limits, now(), wan.clock.wall())
        if not wan.down:
            for each in (s for s in listed if s.state == "active" and not s.unkept):
                assert each.flows[0].loss == 0, "a promised request is short with nothing down"

    async def order(self, name, request, mishaps=("failure", "crash", "full disk")):
        """Call as ``ninesctl`` does, which repeats a call that has lost its controller. Sometimes
        there is a mishap meanwhile. None if the disk was full."""
        wan, self.mishap = self.wan, self.random.choice([*mishaps, *[None] * 5])
        self.tell(request, self.mishap or "")
        wan.disk.full = self.mishap == "full disk"
        call = asyncio.create_task(wan.call(name, request))
        if self.mishap == "failure":
            await asyncio.sleep(self.random.uniform(0, QUICKEST_PROCESS / 2))
            await self.fail()
        elif self.mishap == "crash":
            await asyncio.sleep(self.random.uniform(0, self.random.choice([0.05, 1.2])))
            if not (acknowledged := call.done()):
                call.cancel()
            await self.crash()
            await wan.start()
            if not acknowledged:
                call = wan.call(name, request)
        try:
            return await call
        except RefusedError as refusal:
            if not (wan.disk.full and "not stored" in str(refusal)):
                raise
            return None
        finally:
            wan.disk.full = False

    def flags(self):
        scheme = self.random.choice([*TUNNEL_SCHEMES, "ecmp"])
        vxlan = scheme in TUNNEL_SCHEMES and self.random.random() < 0.4
        return {"scheme": scheme, "vxlan": vxlan, "replan_interval": 100}

    def some_link(self):
        return self.random.choice(list(self.model.capacities))

    async def crash(self):
        self.planned_capacities = None
        await self.wan.crash()
        self.pass_time()
        self.model.crash()

    async def fail(self):
        self.planned_capacities = None
        self.tell(link := self.some_link())
        self.wan.set_down(link, *self.wan.down)

    async def repair(self):
        self.wan.set_down(*(k for k in sorted(self.wan.down) if self.random.random() < 0.3))
        self.tell("all but", sorted(self.wan.down))

    async def flap(self):
        self.planned_capacities = None
        self.tell(link := self.some_link())
        for _ in range(8):
            self.wan.set_down(*self.wan.down ^ {link})
            await asyncio.sleep(self.random.uniform(0, 0.1))

    async def drain(self):
        model, force, dry_run = self.model, self.random.random() < 0.3, self.random.random() < 0.2
        request = api.DrainRequest(link=self.some_link(), force=force, dry_run=dry_run)
        before, started = model.rates(self.wan.limits()), now()
        if (verdict := await self.order("Drain", request)) is None:
            return
        if self.mishap != "crash":
            wanted = not dry_run and (force or not verdict.broken)
            assert verdict.drained == (wanted or request.link in model.drained)
        if verdict.drained:
            model.drained.add(request.link)
        status = await self.wan.settled()
        if verdict.drained and not self.mishap and model.next_event(started) > now() + 2:
            after = model.rates(self.wan.limits())
            dropped = [key for key in before if before[key] > 0.01 and not after[key]]
            assert verdict.broken or not dropped, "a drain that was called harmless drops a flow"
            shown = [change.worst_loss_after for change in verdict.classes]
            true = [known.worst_loss for known in status.classes]
            assert dry_run or shown == pytest.approx(true, abs=1e-4), (
                "a drain showed the wrong loss"
            )
        assert set(verdict.down) >= self.wan.down & model.capacities.keys(), "a drain is stale"

    async def undrain(self):
        link = self.random.choice(sorted(self.model.drained) or ["ab"])
        # A link that the file has lost is unknown once it is undrained, so that cannot be repeated.
        mishaps = ["failure", "full disk", *["crash"] * (link in self.model.capacities)]
        if await self.order("Undrain", api.UndrainRequest(link=link), mishaps):
            self.model.drained.discard(link)

    async def set_demand(self):
        known = [*self.model.demands, (*self.random.choice(PAIRS), "bulk")]
        key, rate = self.random.choice(known), self.random.choice([None, 0, 1, 7, 30])
        demand = api.Demand(source=key[0], target=key[1], traffic_class=key[2], rate=rate)
        if await self.order("SetDemands", api.SetDemandsRequest(demands=[demand])) is not None:
            self.model.overrides[key] = rate
            if rate is None:
                del self.model.overrides[key]

    async def submit(self):
        random, wall, started = self.random, self.wan.clock.wall(), now()
        names = sorted({"p", "q", "r"} - {each.message.name for each in self.model.open(now())})
        if not names or not self.has_tunnels:
            return
        source, target = random.choice(PAIRS)
        request = api.BandwidthRequest(
            name=random.choice(names),
            availability=random.choice([0.9, 0.99, 0.9999]),
            bandwidth=[{"source": source, "target": target, "rate": random.choice([1, 4, 12])}],
            price=100 + len(self.story),
            refunds=[{"below": 0.99, "refund": 0.5}],
            **random.choice(
                [{}, {"duration": 40}, {"end": wall + 90}, {"start": wall + 20, "duration": 60}]
            ),
        )
        if (verdict := await self.order("SubmitRequest", request)) and verdict.admitted:
            start = verdict.status.start - wall + started
            assert start == pytest.approx(request.start - wall + started, abs=0.01) or (
                not request.HasField("start") and started - 0.01 <= start <= now() + 0.01
            )
            end = start + request.duration if request.HasField("duration") else math.inf
            end = started + 90 if request.HasField("end") else end
            self.model.booked.append(Booked(request, verdict.status.ports.first, start, end))

    async def resubmit(self):
        lasting = [each for each in self.model.open(now()) if each.end > now() + 15]
        if lasting and self.has_tunnels:
            request = self.random.choice(lasting).message
            (was,) = (s for s in await self.wan.requests() if s.request == request)
            if verdict := await self.order("SubmitRequest", request, ["failure", "full disk"]):
                assert verdict.admitted or was.unkept
                planned = verdict.status.planned_availability
                assert not verdict.admitted or planned >= request.availability - 1e-9

    async def cancel(self):
        if lasting := [each for each in self.model.open(now()) if each.end > now() + 15]:
            each = self.random.choice(lasting)
            if await self.order("CancelRequest", api.CancelRequestRequest(name=each.message.name)):
                each.cancelled, each.start, each.end = True, min(each.start, now()), now()

    def accept(self, network):
        self.pass_time()
        self.model.network, self.model.held = network, False
        if old := self.planned_capacities:
            new = self.model.capacities
            self.planned_capacities = {k: max(old.get(k, 0), new.get(k, 0)) for k in old | new}

    async def edit(self):
        """The watcher takes a change that removes nothing."""
        network = copy.deepcopy(self.model.network)
        self.random.choice(network["links"])["capacity"] = self.random.choice([5, 15, 30])
        self.random.choice(network["flows"])["demand"] = self.random.randint(1, 9)
        self.wan.write(network)
        self.accept(network)

    async def starve_a_request(self):
        """An edit leaves the source of the latest request too little capacity for it."""
        network = copy.deepcopy(self.model.network)
        for each in self.model.open(now())[-1:]:
            for link in (k for k in network["links"] if each.pair.source in k["between"]):
                link["capacity"] = each.pair.rate / 5
        self.wan.write(network)
        self.accept(network)

    async def cut_file(self):
        self.wan.write(self.model.network | {"flows": self.model.network["flows"][:3]})
        self.model.held = True

    async def reload(self):
        self.wan.write(network := random_network(self.random))
        self.accept(network)
        await self.order("Reload", api.ReloadRequest(), ["failure", "crash"])
        await self.wan.settled()
        # The brokers report on a link that is new to them. If it is down, that is a failure.
        if "ac" in self.wan.down:
            self.planned_capacities = None
        self.wan.set_down(*self.wan.down)

    async def preview(self):
        preview = await self.order("GetReloadPreview", api.GetReloadPreviewRequest())
        assert preview.changed == bool(preview.removes) == self.model.held

    async def step_clock(self):
        self.tell(seconds := self.random.choice([3600, -3600, 40 * YEAR, -YEAR]))
        if self.random.random() < 0.5:  # In the middle of a reaction.
            await self.fail()
            await asyncio.sleep(0.004)
        self.wan.clock.step(seconds)

    async def restart(self):
        await self.crash()
        await asyncio.sleep(self.random.uniform(0, 20))
        meanwhile = self.random.choice(
            [self.fail, self.repair, self.step_clock, self.cut_file, None]
        )
        self.tell(meanwhile.__name__ if meanwhile else "reboot")
        if meanwhile:
            await meanwhile()
        else:
            self.wan.clock.reboot()
        self.since = now()
        self.tell(flags := self.flags() if self.random.random() < 0.5 else {})
        await self.wan.start(**flags)

    async def rest(self):
        """Time in which nothing changes, so that the accounts can be known exactly."""
        seconds, limits = min(60, self.model.next_event(now()) - now() - 1.5), self.wan.limits()
        await asyncio.sleep(seconds)
        # Without tunnels a flow can lose traffic on the way, which its limit does not show.
        self.pass_time(limits if self.has_tunnels and limits == self.wan.limits() else None)


def walk(seed, folder):
    async def story(wan):
        steps = Walk(wan, seed)
        try:
            await steps.run()
        except Exception as error:
            error.add_note("\n".join([f"Seed {seed}:", *steps.story]))
            raise

    simulate(story, folder, seed)


def main(first, last):
    logging.disable()
    failed = []
    for seed in range(first, last):
        with tempfile.TemporaryDirectory() as folder:
            try:
                walk(seed, Path(folder))
            except Exception:
                traceback.print_exc(limit=-3)
                failed.append(seed)
    print(f"{last - first} walks of {STEPS} steps; failed: {failed or 'none'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
