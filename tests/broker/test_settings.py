"""Brokers' and agents' settings files mean what they say, however they were typed or saved."""

import json

import pytest

from nines import InputError, load_network
from nines_agent import AgentSettings
from nines_broker import BrokerSettings
from nines_broker.wiring import Port, wire
from nines_daemon.settings import load

BROKER = """\
version: 1
site: {0}
controller: unix:c
switch: unix:s
listen: unix:l
links:
  {0}: {0}
hosts:
  - {{address: 10.0.7.2, mac: 10:20:30:40:50:59, port: eth1}}
"""
AGENT = "version: 1\nbroker: unix:l\ninterface: {1}\nhost: {0}\n"
ODDITIES = "010 0x1F 0b11 1_000 +1 1.10 1e3 1.0e+3 .inf .NaN 1:30 NO no off On y True 2040-06-01 ="


@pytest.fixture
def read(tmp_path):
    def read(schema, content, name="settings.yaml"):
        (path := tmp_path / name).write_bytes(content.encode() if type(content) is str else content)
        return load(schema, path, {})

    return read


@pytest.mark.parametrize("name", [*ODDITIES.split(), "null", "NULL", "~"])
def test_a_name_stays_as_it_is_written(read, name):
    interface = "eth0" if name in ("1:30", "=", "~") else name
    broker = read(BrokerSettings, BROKER.format(name))
    agent = read(AgentSettings, AGENT.format(name, interface))

    assert (broker.site, broker.links) == (name, {name: name})
    assert broker.hosts[0].mac == "10:20:30:40:50:59"
    assert (agent.host, agent.interface) == (name, interface)


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("insecure: yes", "insecure", True),
        ("insecure: Off", "insecure", False),
        ("report_interval: 010", "report_interval", 10),
        ("report_interval: .5", "report_interval", 0.5),
        ("tls:", "tls", None),
        ("tls: null", "tls", None),
        ("gateway: ~", "gateway", None),
    ],
)
def test_other_values_are_read_by_what_they_are_for(read, line, key, value):
    assert getattr(read(BrokerSettings, BROKER.format("A") + line), key) == value


def test_an_entry_may_be_merged_from_another(read):
    text = BROKER.format("A").replace("- {", "- &first {") + "  - {<<: *first, address: 10.0.7.3}"

    hosts = read(BrokerSettings, text).hosts

    assert [(str(host.address), host.port) for host in hosts] == [
        ("10.0.7.2", "eth1"),
        ("10.0.7.3", "eth1"),
    ]


@pytest.mark.parametrize(
    "links",
    [
        "{<<: [{x: eth2}, {x: eth9, y: eth3}]}",
        "{<<: {x: eth9, y: eth3}, <<: {x: eth2}}",
        "{&name x: eth2, y: eth3, <<: {*name : eth9}}",
        "!!map {x: !!str eth2, y: eth3,}",
    ],
)
@pytest.mark.parametrize("name", ["broker.yaml", "broker.json"])
def test_merges_anchors_and_tags_are_read_in_a_file_of_any_name(read, links, name):
    text = BROKER.format("A").replace("\n  A: A", f" {links}")

    assert read(BrokerSettings, text, name).links == {"x": "eth2", "y": "eth3"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_read_in_any_of_its_encodings(read, encoding):
    text = BROKER.format("Zürich").replace("\n", "\r\n")

    assert read(BrokerSettings, text.encode(encoding)).site == "Zürich"


def test_a_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"settings.yaml:2: .*save the file as UTF-8"):
        read(BrokerSettings, BROKER.format("Zürich").encode("cp1252"))


def test_a_site_has_the_name_that_the_same_text_has_in_a_network_file(read, tmp_path):
    name = "Sa\u0303o\xa0Paulo"
    links = f"[{{between: [{name}, B], capacity: 1Gbps, failure_probability: 1%}}]"
    (path := tmp_path / "network.yaml").write_text(
        f"version: 1\nsites: [{{name: {name}}}, {{name: B}}]\nlinks: {links}\n"
    )

    assert read(BrokerSettings, BROKER.format(name)).site == load_network(path).sites[0].name


def test_json_may_have_tabs_and_escapes(read):
    document = {"version": 1, "broker": "unix:l", "interface": "eth0", "host": "𠮷", "tls": None}

    agent = read(AgentSettings, json.dumps(document, indent="\t"), "agent.json")

    assert (agent.host, agent.tls) == ("𠮷", None)


@pytest.mark.parametrize(("written", "number"), [("2", 2), ("02", 2), ("0xa", 10), ("010", 3)])
def test_a_port_is_found_by_its_name_or_else_by_its_number(read, written, number):
    ports = {n: Port(n, name, True, "") for n, name in {2: "a", 3: "010", 8: "b", 10: "c"}.items()}

    assert wire(read(BrokerSettings, BROKER.format(written)), ports).links == ((written, number),)
