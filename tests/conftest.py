import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.etcd_cluster import cluster
from nines_testbed.emulation import prerequisites
from nines_testbed.errors import EmulationError

# A suite started in the background ignores Ctrl-C, and so would the commands that it runs.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("nines", derandomize=True, deadline=None, database=None)
settings.load_profile("nines")


SLOW_FIXTURES = {"command", "controllers", "datasets", "program"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that starts programs or reads the public data is slow without saying so."""
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("emulation"):
        try:
            prerequisites.check()
        except EmulationError as error:
            skip_outside_ci(str(error))


def skip_outside_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def datasets():
    if not (folder := os.environ.get("NINES_DATASETS")):
        pytest.skip("set NINES_DATASETS to the folder of public networks (docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def command():
    """Run one of the installed commands as a user would; with --json, return the document."""

    def run(name, *arguments, status=0, **options):
        line = [Path(sys.executable).with_name(name), *map(str, arguments)]
        result = subprocess.run(line, capture_output=True, text=True, timeout=280, **options)
        assert result.returncode == status, result.stderr
        assert "Traceback" not in result.stderr
        return json.loads(result.stdout) if "--json" in line and status == 0 else result

    return run


@pytest.fixture(scope="session")
def program():
    """The path of a system program. Without it a test skips, except in CI."""

    def find(name):
        if not (path := shutil.which(name)):
            skip_outside_ci(f"needs {name}: run `make test`")
        return path

    return find


@pytest.fixture
def etcds(program, tmp_path_factory):
    """Starts new, empty clusters of etcd: `size`, and settings as in its configuration file."""
    program("etcd")
    with ExitStack() as stack:
        yield lambda *size, **settings: stack.enter_context(
            cluster(tmp_path_factory.mktemp("etcd"), *size, **settings)
        )


@pytest.fixture
def etcd(etcds):
    """The address of a new, empty etcd."""
    return etcds().urls
