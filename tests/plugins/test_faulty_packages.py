"""A faulty plug-in says what is wrong, and costs neither other schemes nor a live network."""

import pytest

from tests.controller.rig import eventually

pytestmark = pytest.mark.slow

SOUND = """
from nines.schemes.smore import SmorePlan

class Sound(SmorePlan):
    scheme = "sound"

class Unnamed(SmorePlan):
    pass
"""
CARELESS = """
from nines.schemes import TunnelAllocation
from nines.schemes.smore import SmorePlan

class Careless(SmorePlan):
    scheme = "careless"

    def allocate(self, state):
        if "A-B" in state.failed and "B-C" not in state.failed:
            return TunnelAllocation(self.problem, state, {mistake})
        return super().allocate(state)
"""
OVERLOAD, EXCEPTION = "state.live * state.demand", "1 / 0"


@pytest.fixture
def packages(install):
    entries = "sound = good:Sound", "other-name = good:Sound", "unnamed = good:Unnamed"
    install("good", SOUND, *entries, "no-plan = os:getcwd", "absent = good:Absent")
    install("broken", "import no_such_module", "broken = broken:Plan", "smore = broken:Plan")
    install("exits", "raise SystemExit(3)", "exits = exits:Plan", "twice = exits:Plan")
    install("second", SOUND, "twice = second:Sound", "all = second:Sound")


def test_the_list_says_what_is_wrong_with_each(command, packages):
    found = command("nines", "schemes", "--json")
    errors = {row["scheme"]: row["error"] for row in found["schemes"] if row["error"]}
    expected = {
        "absent": "good:Absent does not import: AttributeError",
        "broken": "of the package broken cannot be used: broken:Plan does not import: ModuleNot",
        "exits": "SystemExit: 3",
        "no-plan": "is not a subclass of nines.Plan",
        "other-name": "is called 'sound'; give it `scheme = \"other-name\"`",
        "twice": "several packages add the scheme 'twice' (exits, second)",
        "unnamed": 'give it `scheme = "unnamed"`',
    }
    assert errors.keys() == expected.keys()
    assert all(expected[name] in errors[name] for name in errors), errors
    assert [message.split("'")[1] for message in found["ignored"]] == ["all", "smore"]


def test_a_broken_scheme_costs_a_comparison_only_its_own_row(command, packages):
    line = "nines", "compare", "example:triangle", "--scheme=broken,sound", "--failures=1"
    broken, sound = command(*line, "--json")["schemes"]
    assert (broken["status"], sound["status"]) == ("refused", "done")
    assert "no_such_module" in broken["reason"]
    line = "nines", "plan", "example:triangle", "--scheme=broken"
    assert "no_such_module" in command(*line, status=2).stderr


def test_a_plug_in_is_not_imported_unless_it_is_used(command, install):
    install("fatal", "import os; os._exit(9)", "fatal = fatal:Plan", "smore = fatal:Plan")
    assert "fatal" in command("nines", "plan", "--help").stdout
    assert command("nines", "plan", "example:triangle", "--scheme=smore", "--json")["classes"]


def test_the_commands_report_an_overload(command, install):
    install("careless", CARELESS.format(mistake=OVERLOAD), "careless = careless:Careless")
    line = "nines", "evaluate", "example:triangle", "--scheme=careless"
    assert "error: with A-B down, careless sends 20" in command(*line, status=1).stderr
    line = "nines", "check-scheme", "careless", "example:triangle"
    assert "feasible: on triangle, with A-B down" in command(*line, status=1).stdout


@pytest.mark.parametrize(("mistake", "words"), [(OVERLOAD, "sends 20"), (EXCEPTION, "ZeroDiv")])
async def test_the_controller_answers_a_failure_in_its_place(controllers, install, mistake, words):
    install("careless", CARELESS.format(mistake=mistake), "careless = careless:Careless")
    options = "--scheme=careless", "--cutoff=0.1"  # So that planning does not meet the mistake.
    controller = await controllers("example:triangle", *options).start()
    brokers = await controller.attach()
    brokers["A"].report(["A-B"])
    assert words in (await controller.settled(["A-B"])).fallback
    await eventually(lambda: brokers["A"].links_in_use == {"A-C"})
    assert sum(limit.bits_per_second for limit in brokers["A"].held.limits) == pytest.approx(10e6)


async def test_the_controller_says_why_it_has_no_plan(controllers, install):
    install("careless", CARELESS.format(mistake=EXCEPTION), "careless = careless:Careless")
    controller = await controllers("example:triangle", "--scheme=careless").start("/healthz")
    await eventually(lambda: "cannot plan" in controller.log.read_text())
    status = await controller.status()
    assert "careless failed with A-B down: ZeroDivisionError" in status.error
    assert not status.HasField("plan")
