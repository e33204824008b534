import socket

import pytest
from typer.testing import CliRunner

from nines_broker import BrokerSettings
from nines_broker.cli import app
from nines_broker.openflow import tls_for
from nines_daemon.settings import load
from nines_rpc.security import Security

SETTINGS = """\
version: 1
site: 7
controller: unix:{folder}/controller
switch: unix:{folder}/switch
listen: unix:{folder}/agents
links:
  7-8: 2
hosts:
  - address: 10.0.7.2
    mac: 02:00:00:00:00:AB
    port: eth1
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "broker.yaml"
    path.write_text(SETTINGS.format(folder=tmp_path))
    return path


def test_flags_override_the_file(file):
    settings = load(BrokerSettings, file, {"gateway": "10.0.7.254", "site": None})

    assert (settings.site, settings.links, str(settings.gateway)) == (
        "7",
        {"7-8": "2"},
        "10.0.7.254",
    )
    assert settings.hosts[0].mac == "02:00:00:00:00:ab"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", "broker.yaml:1: version: Input should be 1"),
        ("version: 1", "", "broker.yaml:1: expected a mapping that starts with `version: 1`"),
        ("hosts:", "host:", "broker.yaml:8: host: unknown key"),
        ("00:AB", "AB", "broker.yaml:10: hosts[0].mac: expected a MAC address"),
        ("switch: unix:", "switch: ", "broker.yaml:4: switch: expected HOST:PORT or unix:PATH"),
        ("port: eth1", "port: 2", "port 2 is used twice"),
        ("port: eth1", "port: 02", "port 2 is used twice"),
        ("site: 7", "site: 7\nsite: 8", "broker.yaml:3: the key 'site' is repeated"),
        ("7-8: 2", "7-8: 2\n  '7-8': 3", "broker.yaml:8: the key '7-8' is repeated"),
        ("port: eth1", "port: eth1\n    port: eth2", "broker.yaml:12: the key 'port' is repeated"),
        ("site: 7", "site:", "broker.yaml:2: site: String should have at least 1 character"),
        ("site: 7", "site: !!binary 7", "broker.yaml:2: the tag tag:yaml.org,2002:binary is not"),
        ("site: 7", "site: !site 7", "broker.yaml:2: the tag !site is not supported"),
        pytest.param("site: 7", "site: " + "[" * 100, "broker.yaml:2: nested more than", id="deep"),
        ("  7-8: 2", "", "broker.yaml:6: links: expected a mapping"),
        ("7-8: 2", "7-8: [", "broker.yaml:9: "),
        ("site: 7", "", "site: required, but not given"),
    ],
)
def test_a_bad_file_exits_2_naming_the_place(file, old, new, message):
    file.write_text(file.read_text().replace(old, new))

    result = CliRunner().invoke(app, ["--config", str(file)])

    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--link=7-8", "--link: expected ID=PORT"),
        ("--link=7-8=1 --link=7-8=2", "--link: '7-8' is given twice"),
        ("--switch=127.0..1:1", "switch: expected HOST:PORT"),
        ("--host=10.0.7.2", "--host: expected ADDRESS,MAC,PORT"),
        ("--report-interval=0", "error: report_interval: Input should be greater than 0"),
        ("--tunnel=7-8=vx", "--tunnel: expected ID=PORT,LOCAL,REMOTE"),
        ("--tunnel=7-9=vx,10.9.0.1,10.9.0.2", "a tunnel for '7-9', but no such link"),
        ("--controller=unix:a,b", "controller[1]: expected HOST:PORT"),
        ("--switch=ssl:127.0.0.1:1", "needs --tls DIR"),
        ("--config=absent.yaml", "absent.yaml: cannot read it: No such file"),
    ],
)
def test_a_bad_flag_exits_2(file, flag, message):
    result = CliRunner().invoke(app, ["--config", str(file), *flag.split()])

    assert result.exit_code == 2
    assert message in result.stderr


def test_controllers_are_listed_or_joined_by_commas(file):
    settings = load(BrokerSettings, file, {"controller": ["unix:a, unix:b", "unix:c", "unix:a"]})

    assert settings.controller == ("unix:a", "unix:b", "unix:c")


def test_plain_openflow_stays_on_this_machine_unless_allowed(tmp_path):
    for local in ("unix:s", "127.0.0.1:1", "tcp:[::1]:1"):
        assert tls_for(local, Security(), "A") is None
    assert tls_for("switch.invalid:1", Security(insecure=True), "A") is None
    for security in (Security(), Security(tmp_path)):
        with pytest.raises(OSError, match="use ssl:HOST:PORT, or else --insecure"):
            tls_for("switch.invalid:1", security, "A")


def test_a_second_broker_does_not_steal_the_socket(file):
    with socket.socket(socket.AF_UNIX) as first:
        first.bind(str(file.parent / "agents"))
        first.listen()

        result = CliRunner().invoke(app, ["--config", str(file)])

    assert result.exit_code == 2
    assert "another process does" in result.stderr
