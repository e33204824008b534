import os

import pytest

from nines_testbed import prerequisites
from nines_testbed.errors import EmulationError
from tests.testbed.lab import Lab


def pytest_runtest_setup(item):
    if item.get_closest_marker("emulation"):
        try:
            prerequisites.check()
        except EmulationError as error:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


@pytest.fixture(scope="module")
def shared_lab():
    with Lab.start(f"lab-{os.getpid()}") as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """Every link is up, and no site has a route or a limit."""
    shared_lab.reset()
    return shared_lab
