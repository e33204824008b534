import sys

import pytest

from nines import InputError, list_scenarios, load_network, save_network
from nines.formats.importers.draft import Defaults
from nines.formats.importers.hub import import_topohub
from nines.formats.importers.speeds import speed_in
from nines.formats.importers.tidy import Tidy
from nines.formats.importers.zoo import import_zoo


def test_both_formats_keep_every_node(samples):
    network, assumptions = import_zoo(samples / "ring.gml")
    assert import_zoo(samples / "ring.graphml") == (network, assumptions)
    assert [site.name for site in network.sites] == [
        "Zürich",
        "London_1",
        "London_2",
        "junction_3",
        "R&D [lab]",
        "Island",
    ]
    assert {link.id: link.capacity for link in network.links} == {
        "Zürich-London_1": 9953.28,
        "Zürich-London_1/2": 2500,
        "Zürich-junction_3": 155,
        "London_1-London_2": 20_000,
        "London_2-junction_3": 2500,
        "junction_3-R&D [lab]": 2.048,
    }
    assert network.links[0].delay == pytest.approx(777 / 200, rel=0.01)
    assert "No capacity for 1 of 6 links: assumed 2.5 Gbit/s" in " ".join(assumptions)


def test_tidying(samples):
    def size(**options):
        network = import_zoo(
            samples / "ring.gml", tidy=Tidy(**options), defaults=Defaults(capacity=1)
        ).network
        return len(network.sites), len(network.links), network.links[0].capacity

    assert size(largest_component=True) == (5, 6, 9953.28)
    assert size(prune_stubs=True) == (4, 5, 9953.28)
    assert size(merge_parallel=True) == (6, 5, 12453.28)


@pytest.mark.parametrize(
    ("label", "speed"),
    [
        *{"OC-48": 2488.32, "3xSTM-1": 466.56, "DS-3": 44.736, "GigE": 1000, "10GbE": 1e4}.items(),
        *{"<2,5 Gbit/s": 2500, "512 kbps": 0.512, "34-45 Mbps": 45, "2*1G": 2000}.items(),
        *dict.fromkeys(["Dark Green", "120 km", "Lit Fibre", "Route1", "0 Gbps"]).items(),
    ],
)
def test_speeds_in_labels(label, speed):
    assert speed_in(label) == speed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("graph [\nnode [ id 0 ]\nedge [ source 0 target 9 ] ]", ":3: unknown site '9'"),
        ("graph [\nnode [ id 0", ":2: invalid GML"),
        ("a [" * 100, "nested more than"),
        ("<a>" * 100, "nested more than"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "entities may not be declared"),
        ("", "expected one graph"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(write, text, cause):
    with pytest.raises(InputError, match=cause):
        import_zoo(write("n.gml", text))


@pytest.mark.parametrize(
    "name",
    ["Abilene", "Deltacom", "DialtelecomCz", "Geant2012", "Highwinds", "Interoute", "Ion", "Kdl"],
)
def test_the_zoo(datasets, tmp_path, name):
    network = import_zoo(path := datasets / "zoo" / f"{name}.gml").network
    assert import_zoo(path.with_suffix(".graphml")).network == network
    assert len(network.sites) == path.read_text().count("node [")
    save_network(network, tmp_path / "n.yaml")
    assert load_network(tmp_path / "n.yaml") == network
    assert list_scenarios(network)


@pytest.mark.parametrize(("name", "size"), [("Deltacom", (103, 151)), ("Ion", (114, 135))])
def test_the_sizes_in_the_flexile_paper(datasets, name, size):
    tidy = Tidy(merge_parallel=True, prune_stubs=True, largest_component=True)
    network = import_zoo(datasets / "zoo" / f"{name}.gml", tidy=tidy).network
    assert (len(network.sites), len(network.links)) == size


def test_topohub(monkeypatch):
    network = import_topohub("Polska").network
    assert (len(network.sites), len(network.links), len(network.flows)) == (12, 18, 66)
    assert network.sites[0].position == (54.2, 18.6)
    with pytest.raises(InputError, match="did you mean 'sndlib/polska'"):
        import_topohub("sndlib/polsak")
    monkeypatch.setitem(sys.modules, "topohub", None)
    with pytest.raises(InputError, match="pip install"):
        import_topohub("polska")
