"""What a machine needs to run the testbed, and what to do about what it lacks."""

import os
import shutil
import subprocess
import sys

from nines_testbed.errors import EmulationError

__all__ = ["check"]

_PACKAGES = {
    "ethtool": "ethtool",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "mnexec": "mininet",
    "nft": "nftables",
    "nsenter": "util-linux",
    "ovs-vswitchd": "openvswitch-switch",
    "tc": "iproute2",
    "unshare": "util-linux",
}


def check() -> None:
    """Raises EmulationError unless this process can build a WAN."""
    if sys.platform != "linux":
        raise EmulationError("the testbed needs Linux; run it in a virtual machine")
    if os.geteuid() != 0:
        raise EmulationError(f"the testbed needs root; run it with sudo {sys.argv[0]} ...")
    if missing := {package for tool, package in _PACKAGES.items() if not shutil.which(tool)}:
        raise EmulationError(
            "the testbed needs more packages; run deploy/setup.sh, or: "
            f"apt-get install --no-install-recommends {' '.join(sorted(missing))}"
        )
    attempt = subprocess.run(
        ["unshare", "--net", "--pid", "--fork", "--mount-proc", "true"],
        capture_output=True,
        text=True,
    )
    if attempt.returncode:
        raise EmulationError(
            f"the testbed cannot make namespaces ({attempt.stderr.strip()}); "
            "in a container, run it with --privileged"
        )
