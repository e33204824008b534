import pytest

from nines import Flow, InputError, Link, list_scenarios, load_network, save_network
from nines.formats.importers.draft import Defaults
from nines.formats.importers.flexile import import_flexile
from nines.formats.importers.repetita import import_repetita
from nines.formats.importers.sndlib import import_sndlib
from nines.formats.importers.teavar import import_teavar


def demands(network):
    return {(flow.source, flow.target): flow.demand for flow in network.flows}


def test_sndlib(samples):
    network = import_sndlib(samples / "sndlib.txt").network
    assert network.links[0] == Link(
        "Alba-Brig", "Alba", "Brig", 622, failure_probability=0.001, unit_cost=0.5, fixed_cost=150
    )
    assert network.sites[0].position == (54.2, 18.6)
    assert demands(network) == {("Alba", "Brig"): 195.5, ("Cluj", "Brig"): 58}
    chosen = import_sndlib(samples / "sndlib.txt", defaults=Defaults(capacity=155)).network
    assert [link.capacity for link in chosen.links] == [155, 2488, 100]


@pytest.mark.parametrize("source", ["tri.graph", "tri.0000.demands", "."])
def test_repetita(samples, source):
    network = import_repetita(samples / source).network
    assert [(k.capacity, k.metric, k.delay, k.directed) for k in network.links] == [
        (9953.28, 10, 1.913, False),
        (1000, 5, 0.5, False),
        (155, 7, 0.02, True),
    ]
    assert demands(network) == {("0_Alba", "1_Brig"): 300.632, ("2_Cluj", "1_Brig"): 1.5}


def test_a_truncated_repetita_file_is_noticed(samples):
    path = samples / "tri.graph"
    path.write_text(path.read_text().rpartition("edge_4")[0])
    with pytest.raises(InputError, match=":7: 5 edges announced, but 4 follow"):
        import_repetita(path)


def test_teavar(samples):
    network = import_teavar(samples / "teavar").network
    assert [(k.id, k.capacity, k.failure_probability, k.directed) for k in network.links] == [
        ("s1-s2", 5000, 0.004, False),
        ("s2-s3", 1000, 0.01, False),
        ("s3-s1", 2000, 0.002, True),
    ]
    assert demands(network) == {("s1", "s2"): 1, ("s1", "s3"): 2.5005, ("s3", "s1"): 3}
    (samples / "teavar" / "nodes.txt").unlink()
    assert demands(import_teavar(samples / "teavar", matrix=2).network) == {("1", "2"): 7}


def test_flexile(samples):
    network = import_flexile(samples / "flexile", scale=2, availabilities=[0.98]).network
    assert network.flows[0] == Flow("0", "1", "default", 3, tunnels=(("0-1",), ("0-2", "1-2")))
    assert [set(scenario.failed) for scenario in network.scenarios] == [set(), {"0-1"}, {"0-2"}]
    (samples / "flexile" / "tri_tunnel.tab").write_text("0 1 0 0-2\n2 0 0 2-9\n")
    with pytest.raises(InputError, match=r":1: 0-2 is not a path.*\n.*:2: the arc 2-9"):
        import_flexile(samples / "flexile")


@pytest.mark.parametrize(
    ("read", "source", "size"),
    [
        (import_sndlib, "sndlib/polska.txt", (12, 18, 66)),
        (import_repetita, "repetita/Abilene.graph", (11, 14, 110)),
        (import_teavar, "teavar/B4", (12, 19, 132)),
        (import_flexile, "flexile/sprint", (10, 17, 90)),
    ],
)
def test_the_public_data(datasets, tmp_path, read, source, size):
    save_network(read(datasets / source).network, tmp_path / "n.yaml")
    network = load_network(tmp_path / "n.yaml")
    assert (len(network.sites), len(network.links), len(network.flows)) == size
    assert list_scenarios(network)
