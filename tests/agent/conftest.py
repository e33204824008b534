import ctypes
import os
import subprocess
from pathlib import Path

import pytest

_NEW_NETWORK = 0x40000000


@pytest.fixture
def own_network():
    """The test, and all that it starts, is in a new network namespace with a veth `eth0`."""
    libc = ctypes.CDLL(None)
    with Path("/proc/thread-self/ns/net").open("rb") as home:
        assert libc.unshare(_NEW_NETWORK) == 0
        try:
            script = "link add eth0 up type veth peer far\nlink set far up"
            subprocess.run(["ip", "-batch", "-"], input=script, text=True, check=True)
            yield
        finally:
            assert libc.setns(home.fileno(), _NEW_NETWORK) == 0


@pytest.fixture
def tc_on_path(program, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin:/sbin")
    return program("tc")


@pytest.fixture
def unflushing_tc(tc_on_path, monkeypatch, tmp_path):
    """A `tc` that holds its output back until it exits, as iproute2 7.1 does with a short one."""
    wrapper = tmp_path / "tc"
    wrapper.write_text(f'#!/bin/sh\nheld=$({tc_on_path} "$@") && printf "%s\\n" "$held"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
