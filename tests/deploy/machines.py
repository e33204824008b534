"""Five hand-built machines that follow docs/deployment.md. Nothing here comes from the testbed.

A machine is a network namespace and a folder that stands for its root. Run this as process 1
of new network, mount and PID namespaces, so that all ends with it. It prints what it saw, as JSON.
Its argument is the encapsulation.
"""

import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

from nines_testbed.emulation.linux import in_namespaces
from tests.deploy.files import ROOT, service

PAGE = (ROOT / "docs/deployment.md").read_text()
SITE_B = dict(re.findall(r"^\| [^|]+ \| `(.+)` \| `(.+)` \|$", PAGE.split("\n## ")[0], re.M))
MANAGEMENT = {"controller": 1, "switch-a": 11, "switch-b": 12, "a1": 21, "b1": 22}
CABLES = [
    "eth1 netns switch-a type veth peer eth1 netns switch-b",
    "eth2 netns switch-a type veth peer eth2 netns switch-b",
    "eth0 netns a1 address 02:00:00:00:01:02 type veth peer eth3 netns switch-a",
    "eth0 netns b1 address 02:00:00:00:02:02 type veth peer eth3 netns switch-b",
]
EXITED = Path("/run/exited")
TRANSFER = 1_000_000


def shell(script, *prefix, **options):
    line = [*prefix, "bash", "-euc", script]
    return subprocess.run(line, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def on(machine, script, options=""):
    """`scp` copies from the controller's folder, and `systemctl` starts what the unit says."""
    if started := re.search(r"^systemctl enable --now (\S+)$", script, re.M):
        script = script.replace(started[0], start_line(started[1], options))
    script = re.sub(r"(?<=[ :=])(?=/(etc|root|run|var)/)", f"/run/{machine}", script)
    script = script.replace(f"scp -r 192.0.2.1:/run/{machine}", "cp -r /run/controller")
    folder = f"/run/{machine}/run/openvswitch"
    variables = {f"OVS_{kind}DIR": folder for kind in ("RUN", "DB", "LOG", "SYSCONF")}
    variables["EXITED"] = str(EXITED)
    variables["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return shell(script, "ip", "netns", "exec", machine, env=os.environ | variables)


def start_line(name, options):
    unit = service(name)
    keys = Path(unit["LoadCredential"].partition(":")[2]).parent
    command = unit["ExecStart"].removeprefix("/opt/nines/bin/").replace("$OPTIONS", options)
    kept = [
        f"+{each.removeprefix('CAP_').lower()}" for each in unit["CapabilityBoundingSet"].split()
    ]
    if ROOT.stat().st_uid != 0:
        kept.append("+dac_read_search")  # The code is in someone's home, and not in /opt.
    confined = f"setpriv --no-new-privs --inh-caps -all --bounding-set {','.join(['-all', *kept])}"
    command = command.replace("${CREDENTIALS_DIRECTORY}", str(keys))
    return f"({confined} {command} || touch $EXITED) >&2 &"


def commands(heading, site="A"):
    section = PAGE.split(f"\n## {heading}\n")[1]
    script = re.search(r"```sh\n(.*?)```", section, re.S)[1]
    values = rf"\b({'|'.join(map(re.escape, SITE_B))})\b"
    return script if site == "A" else re.sub(values, lambda found: SITE_B[found[0]], script)


def build():
    shell("mount -t tmpfs tmpfs /run; ip link add management up type bridge")
    for machine, number in MANAGEMENT.items():
        shell(f"""
            mkdir -p /run/{machine}/run/nines /run/{machine}/run/openvswitch /run/{machine}/root
            ip netns add {machine}
            ip link add {machine} up master management type veth peer mgmt netns {machine}
            ip -n {machine} address add 192.0.2.{number}/24 dev mgmt
            ip -n {machine} link set mgmt up
            ip -n {machine} link set lo up""")
    for cable in CABLES:
        shell(f"ip link add {cable}")
    for switch in ("switch-a", "switch-b"):
        # As a NIC does, each port merges the frames that arrive within a moment.
        for port in ("eth1", "eth2", "eth3"):
            merging = f"echo 20000000 > /sys/class/net/{port}/gro_flush_timeout"
            on(switch, f"ethtool --offload {port} gro on; {merging}")
        daemon = "--detach --pidfile -vsyslog:off -vconsole:err"
        on(
            switch,
            f"""ovsdb-tool create $OVS_DBDIR/conf.db
            ovsdb-server $OVS_DBDIR/conf.db --remote=punix:$OVS_RUNDIR/db.sock {daemon}
            ovs-vsctl --no-wait init
            ovs-vswitchd --disable-system {daemon}""",
        )


def settled(down):
    """The status, once every party is there and just these links are down."""
    deadline = time.monotonic() + 90
    while True:
        status = json.loads(on("controller", commands("Check it").strip() + " --json || echo {}"))
        ready = [site["in_sync"] and site["agents"] for site in status.get("sites", ())]
        failed = [link["id"] for link in status.get("links", ()) if link["state"] == "down"]
        if ready and all(ready) and status["settled"] and failed == down:
            return status
        assert not EXITED.exists(), "a unit has exited"
        assert time.monotonic() < deadline, status


def transfer():
    """Send over TCP from a1 to b1, and return how many bytes arrived."""
    with in_namespaces(
        [Path("/run/netns/b1")], lambda: socket.create_server(("10.0.2.2", 0))
    ) as server:
        place = server.getsockname()
        sender = in_namespaces([Path("/run/netns/a1")], lambda: socket.create_connection(place, 30))
        threading.Thread(target=sender.sendall, args=[bytes(TRANSFER)], daemon=True).start()
        receiver, _ = server.accept()
        receiver.settimeout(30)
        with sender, receiver, receiver.makefile("rb") as stream:
            return len(stream.read(TRANSFER))


def tunnels(site):
    near, far = (1, 2) if site == "A" else (2, 1)
    ends = {
        link: {"port": f"vx{n}", "local": f"100.64.{n}.{near}", "remote": f"100.64.{n}.{far}"}
        for n, link in enumerate(["north", "south"])
    }
    return f"tunnels: {json.dumps(ends)}\n"


def follow_the_page(encapsulation="mpls"):
    assert os.getpid() == 1, "this would change the machine's own network and /run"
    build()
    on("controller", commands("On the controller"), f"--encapsulation {encapsulation}")
    for site in "AB":
        more = tunnels(site) if encapsulation == "vxlan" else ""
        switch = commands("On each switch", site).replace("hosts:\n", f"{more}hosts:\n")
        on(f"switch-{site.lower()}", switch)
        on(f"{site.lower()}1", commands("On each host", site))


def main():
    follow_the_page(sys.argv[1])
    seen = {"status": settled([]), "arrived": [transfer()]}
    seen["limits"] = on("a1", "tc class show dev eth0")
    on("switch-b", "ip link set eth1 down")
    settled(["north"])
    seen["arrived"].append(transfer())
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
