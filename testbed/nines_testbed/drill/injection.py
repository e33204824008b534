"""Carry out a drill's faults, and inspect the testbed during and after each."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

from nines import Plan
from nines_testbed.drill.faults import Fault, Kind
from nines_testbed.drill.inspection import Inspection
from nines_testbed.drill.resources import Resources, usage_of
from nines_testbed.drill.switches import SwitchTables, ofctl
from nines_testbed.errors import EmulationError
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.generator import TrafficGenerator
from nines_testbed.traffic.scaling import streams_of, window

__all__ = ["Drill", "FaultResult"]

_REPAIR_SECONDS = 30
_POLL_SECONDS = 0.2
_KILLS = {Kind.BROKER_KILL, Kind.AGENT_KILL, Kind.CONTROLLER_KILL}


@dataclass
class FaultResult:
    fault: Fault
    violations: list[str] = field(default_factory=list)
    recovery_seconds: float | None = None
    """From the fault, or from the restart of what it stopped, until all was in force again."""
    packets: tuple[int, int] | None = None
    """Lost and sent, during a fault that must lose none."""
    fatal: bool = False
    """The testbed did not recover, so the drill cannot go on."""


class Drill:
    def __init__(self, testbed: Testbed, inspection: Inspection) -> None:
        self.inspection, self.resources = inspection, Resources()
        self._testbed, self._daemons = testbed, testbed.daemons
        self._note_resources()

    @classmethod
    @contextmanager
    def under_traffic(cls, testbed: Testbed, plan: Plan, packet_rate: float) -> Iterator[Self]:
        with TrafficGenerator(
            testbed.wan, streams_of(plan.network, packet_rate), memory=120
        ) as traffic:
            traffic.set_rates(plan.respond().demands.tolist())
            seconds = window(plan.network, packet_rate)
            yield cls(testbed, Inspection(testbed, plan, traffic, seconds))

    def inject(self, fault: Fault) -> FaultResult:
        outcome = FaultResult(fault)
        try:
            if fault.repairs:
                self._testbed.restore(fault.repairs)
                outcome.violations += _during("after the repair", self.inspection.rules())
            self._carry_out(fault, outcome)
            outcome.violations += self.inspection.rules() + self.inspection.rates()
            self._note_resources()
        except EmulationError as error:
            outcome.violations.append(str(error))
            outcome.fatal = True
        return outcome

    def _carry_out(self, fault: Fault, outcome: FaultResult) -> None:
        testbed, daemons = self._testbed, self._daemons
        match fault.kind:
            case Kind.LINK_CUT | Kind.LINK_SILENT | Kind.SITE_CUT:
                with self._recovering(outcome):
                    testbed.set_down(
                        testbed.down | fault.links, silent=fault.kind is Kind.LINK_SILENT
                    )
            case Kind.SWITCH_RESTART | Kind.RULE_REMOVED:
                self._damage_switch(fault, outcome)
            case Kind.BROKER_KILL | Kind.BROKER_RESTART:
                self._interrupt(daemons.broker(fault.site), outcome)
            case Kind.AGENT_KILL | Kind.AGENT_RESTART:
                self._interrupt(daemons.agent(fault.site), outcome)
            case Kind.CONTROLLER_KILL | Kind.CONTROLLER_RESTART:
                self._interrupt(testbed.leader, outcome)
            case Kind.CUT_WHILE_AWAY:
                leader, alone = testbed.leader, len(daemons.controllers) == 1
                with self._recovering(outcome):
                    daemons.stop(leader, signal.SIGKILL)
                    testbed.set_down(testbed.down | fault.links)
                    if alone:
                        daemons.restart(leader)
                if not alone:
                    daemons.restart(leader)
            case Kind.CUT_WHILE_PAUSED:
                with daemons.pausing(testbed.leader), self._recovering(outcome):
                    testbed.set_down(testbed.down | fault.links)

    def _interrupt(self, name: str, outcome: FaultResult) -> None:
        """Nothing may change and nothing be lost, while the daemon is away or when it is back."""
        inspection, killed = self.inspection, outcome.fault.kind in _KILLS
        since = time.time()
        self._daemons.stop(name, signal.SIGKILL if killed else signal.SIGTERM)
        if killed:
            outcome.violations += _during(
                f"without {name}", inspection.rules() + inspection.rates()
            )
        with self._recovering(outcome):
            self._daemons.restart(name)
        outcome.packets = lost, sent = inspection.packets_lost(since)
        if lost:
            outcome.violations.append(f"{lost} of {sent} packets were lost")

    def _damage_switch(self, fault: Fault, outcome: FaultResult) -> None:
        """The controller's status does not show such damage, so wait for the rules themselves."""
        wan = self._testbed.wan
        self.inspection.rules()  # So that it knows what the switch should come back to.
        with self._recovering(outcome):
            if fault.kind is Kind.SWITCH_RESTART:
                wan.restart_switch(fault.site)
            else:
                rules = SwitchTables.read(wan, fault.site).rules
                match, _, _ = rules[int(fault.pick * len(rules))].partition(" actions=")
                table = "" if "table=" in match else "table=0,"
                ofctl(wan, fault.site, "del-flows", "--strict", table + match)
            deadline = time.monotonic() + _REPAIR_SECONDS
            while self.inspection.rules() and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)

    @contextmanager
    def _recovering(self, outcome: FaultResult) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._testbed.settle(f"recovery from {outcome.fault}")
        outcome.recovery_seconds = time.monotonic() - start

    def _note_resources(self) -> None:
        for exit_report in self._daemons.reap_exited():
            raise EmulationError(exit_report)
        # A standby holds no plan, so it grows when it takes over.
        standbys = set(self._daemons.controllers) - {self._testbed.leader}
        running = self._daemons.running
        self.resources.note(
            {name: usage_of(running[name].pid) for name in running.keys() - standbys}
        )


def _during(when: str, violations: list[str]) -> list[str]:
    return [f"{when}: {violation}" for violation in violations]
