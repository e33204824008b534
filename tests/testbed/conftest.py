import os

import pytest

from tests.testbed.lab import Lab


@pytest.fixture(scope="module")
def shared_lab():
    with Lab.start(f"lab-{os.getpid()}") as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """Every link is up, and no site has a route or a limit."""
    shared_lab.reset()
    return shared_lab
