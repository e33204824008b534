"""Whom a broker obeys and lets in: the newest leader, and peers with the right certificates."""

import pytest

from nines_rpc.security import AUTHORITY, CERTIFICATE, KEY, Identity
from tests.broker.test_security import issued
from tests.testbed.lab import LOWER, UPPER, A, B, intent, limit, over, route, udp

pytestmark = pytest.mark.emulation


def test_a_stale_leader_is_refused_even_by_a_restarted_broker(lab):
    old, new = lab.controller, lab.standby

    def refusal():
        return lab.wait_for("a refusal", lambda: (answer := old.answer(A)) and answer.error)

    new.leading = False
    new.start()
    lab.install(A, route(B, over(UPPER)), epoch=7)
    lab.wait_for("many refusals", lambda: new.refusals >= 12)
    assert lab.log(lab.brokers[A]).count("not the leader") == 1

    new.send(A, intent(A, [route(B, over(LOWER))], epoch=8))
    new.leading = True
    answer = lab.wait_for("the new leader to be obeyed", lambda: new.answer(A))
    assert not answer.error
    assert min(answer.install_seconds, answer.limit_seconds) > 0
    tables = lab.tables(A)

    old.send(A, intent(A, limits=[limit(B, 0)], epoch=7))
    assert refusal() == "stale leader: its epoch is 7, and this site has seen 8"
    new.stop()
    lab.restart_broker(A)
    assert "has seen 8" in refusal()
    lab.wait_for_agents(A, 1)
    assert lab.tables(A) == tables
    assert lab.split(A, udp(A, B, 500), packets=50) == {LOWER: 1}

    old.send(A, intent(A))
    lab.restart_broker(A, meanwhile=lambda: lab.ofctl(A, "del-flows", "table=5"))
    lab.wait_until_in_force(A)


def test_an_agent_attaches_over_tls_as_the_host_that_its_certificate_names(lab, tmp_path):
    broker = issued(tmp_path, Identity("broker", A))
    agent = issued(tmp_path, Identity("agent", A, "h"))

    def restart_agent(*flags):
        lab.daemons.stop(lab.agents[A])
        lab.start_agent(A, *flags)

    # In the host's own network, so that the two share a loopback.
    lab.restart_broker(A, "--listen=127.0.0.1:50052", f"--tls={broker.tls}", inside=A)
    restart_agent("--broker=127.0.0.1:50052", f"--tls={agent.tls}", "--host=other")
    lab.wait_for("a refusal", lambda: "PERMISSION_DENIED" in lab.log(lab.agents[A]))
    restart_agent("--broker=127.0.0.1:50052", f"--tls={agent.tls}")
    lab.wait_for_agents(A, 1)

    lab.restart_broker(A)
    restart_agent()


def test_openflow_runs_over_tls_to_the_sites_own_switch_only(lab, tmp_path):
    ours = issued(tmp_path, Identity("broker", A)).tls
    other = issued(tmp_path, Identity("broker", B)).tls
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock"
    bridge = lab.wan.layout.stations[A].switch
    among_switches = "nsenter", f"--net={lab.wan.network(None)}"

    def dial(folder):
        flags = "--switch=ssl:127.0.0.1:6653", f"--tls={folder}"
        lab.restart_broker(A, *flags, prefix=among_switches)

    def show(folder):
        files = (str(folder / name) for name in (KEY, CERTIFICATE, AUTHORITY))
        lab.wan.run(None, *vsctl, "set-ssl", *files)

    show(other)
    lab.wan.run(None, *vsctl, "set-controller", bridge, "pssl:6653:127.0.0.1")
    dial(ours)
    lab.wait_for("a refusal", lambda: "certificate verify failed" in lab.log(lab.brokers[A]))

    show(ours)
    lab.install(A, route(B, over(LOWER)))
    assert lab.split(A, udp(A, B, 500), packets=50) == {LOWER: 1}
