"""Results as reprs, as HTML in a notebook, and as records."""

import json
import pickle
import re
from dataclasses import replace
from html.parser import HTMLParser
from itertools import pairwise

import pandas as pd
import pytest

import nines
from nines import Flow, InputError, Link, Network, TrafficClass
from nines.admission import Bandwidth, Request, decide, open_book, recover, reschedule
from nines.report.result_view import percent
from tests.networks import random_network

MARKUP = '"><img src=x>&$a$'
TRIANGLE = nines.load_network("example:triangle")


def results_of(network, failed):
    plan = nines.make_plan(network)
    evaluation, flow = nines.evaluate(plan), network.flows[0]
    book = open_book(nines.make_plan(network.with_demands_scaled(0.01), "bate"))

    def ask(rate):
        return Request(network.name, 0.9, (Bandwidth(flow.source, flow.target, rate),))

    admitted = decide(book, ask(1), 0)
    return [
        *(network, plan, plan.respond([failed]), evaluation, nines.explain(evaluation, flow.key)),
        nines.headroom(network, flow.traffic_class),
        nines.augment(network.with_demands_scaled(2)),
        nines.compare(network, "scenario-best", scales=[1]),
        *(admitted, admitted.book, admitted.booking, decide(book, ask(1000), 0)),
        *(recover(admitted.book, [failed], 0), reschedule(admitted.book, 0)),
    ]


@pytest.fixture(scope="module")
def results():
    """Of the triangle, with markup in every name."""
    links = [
        Link(MARKUP + k.id, MARKUP + k.source, MARKUP + k.target, 10, failure_probability=0.01)
        for k in TRIANGLE.links
    ]
    flows = [Flow(MARKUP + f.source, MARKUP + f.target, MARKUP, 10) for f in TRIANGLE.flows]
    network = Network(name=MARKUP, links=links, classes=[TrafficClass(MARKUP, 0.99)], flows=flows)
    return {type(r).__name__: r for r in results_of(network, links[0].id)}


def parsed(page):
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update([tag, *dict(attributes)])
    parser.handle_data = text.append
    parser.feed(page)
    return tags, " ".join(text)


def test_users_text_stays_text_and_reprs_are_one_line(results):
    assert len(results) == 14
    for name, result in results.items():
        tags, text = parsed(result._repr_html_())
        assert "table" in tags, name
        assert not {"img", "src"} & tags, name
        assert MARKUP in text or name == "Refused", name
        assert re.fullmatch(r"<\w+: .{10,200}>", repr(result)), name
    maps = {name for name, result in results.items() if "data-site" in result._repr_html_()}
    assert maps == {"Network", "TunnelAllocation", "Augmentation"}


def test_every_table_that_a_docstring_names_is_plain_data_for_pandas(results):
    for result in results.values():
        (names,) = next(
            filter(
                None,
                (re.findall(r"``records``: (.*)\.", k.__doc__ or "") for k in type(result).mro()),
            )
        )
        assert result.records() == result.records(table=names.split(", ")[0])
        for name in names.split(", "):
            rows = result.records(table=name)
            json.dumps(rows, allow_nan=False)
            assert pd.DataFrame(rows).shape == (len(rows), len(rows[0])), (result, name)
        with pytest.raises(InputError, match=f"expected one of {names}$"):
            result.records(table="?")


def test_the_triangles_figures():
    plan = nines.make_plan(TRIANGLE)
    assert repr(TRIANGLE) == "<Network: triangle, 3 sites, 3 links, 1 class, 2 flows>"
    assert repr(plan) == "<Plan: flexile on triangle, 2 flows; percentile loss: gold 0%>"
    smore = nines.make_plan(TRIANGLE, "smore")
    assert "nines.evaluate finds it" in smore._repr_html_()
    assert smore.records()[0]["percentile_loss"] == 0.5
    allocation = smore.respond(["A-B"])
    text = "<Allocation: A-B down, 10 Mbit/s of 20 Mbit/s delivered, worst loss 50%>"
    assert repr(allocation) == repr(pickle.loads(pickle.dumps(allocation))) == text
    assert [(row["links"], row["rate"]) for row in allocation.records(table="tunnels")] == [
        (("A-C", "B-C"), 5),
        (("A-C",), 5),
    ]
    loads = pd.DataFrame(allocation.records(table="links")).set_index(["source", "target"])
    assert loads["utilisation"].dropna().to_dict() == {
        ("A", "C"): 1,
        ("C", "A"): 0,
        ("B", "C"): 0,
        ("C", "B"): 0.5,
    }


def test_compared_flows_keep_their_own_losses_among_classes():
    network = random_network(1, classes=2, load=2)
    network = replace(network, flows=tuple(sorted(network.flows, key=lambda flow: flow.key)))
    compared = nines.compare(network, ["scenario-best"]).records(table="flows")
    alone = nines.evaluate(nines.make_plan(network, "scenario-best")).records()
    assert len({row["percentile_loss"] for row in alone}) > 2
    assert [row["percentile_loss"] for row in compared] == [r["percentile_loss"] for r in alone]


@pytest.mark.parametrize("scheme", nines.SCHEMES)
def test_every_schemes_plan_and_allocation_can_be_shown(scheme):
    plan = nines.make_plan(TRIANGLE, scheme)
    assert f"{scheme} on triangle" in plan._repr_html_()
    assert "A-B: 10 Mbit/s, down" in plan.respond(["A-B"])._repr_html_()


def test_rare_events_do_not_round_to_never():
    shown = [percent(x) for x in (0, 3e-9, 0.123456, 0.99999999, 1)]
    assert shown == ["0%", "3e-07%", "12.35%", "99.999999%", "100%"]


def test_a_big_network_stays_short():
    names = [f"{number}{'x' * 150}" for number in range(400)]
    network = Network(
        name="big\n" * 1000,
        links=tuple(Link(a, a, b, 1) for a, b in pairwise(names)),
        classes=(TrafficClass("gold", 0.9),),
        flows=tuple(Flow(a, b, "gold", 1) for a in names[:20] for b in names[20:]),
    )
    assert re.fullmatch(r".{,140} 7,600 flows>", repr(network))
    page = network._repr_html_()
    assert len(page) < 10_000
    assert "(10 of 7,600)" in page
    assert "No map" in page
    assert len(network.records(table="flows")) == 7600


@pytest.mark.parametrize(
    ("schemes", "options", "message"),
    [
        (["teaver"], {}, "did you mean 'teavar'"),
        ([], {}, "at least one scheme"),
        ([int], {}, "not a subclass"),
        (None, {"scales": [1, float("nan")]}, "scales"),
        (None, {"at_once": 0}, "at_once"),
    ],
)
def test_a_comparison_that_makes_no_sense_is_refused(schemes, options, message):
    with pytest.raises(InputError, match=message):
        nines.compare(TRIANGLE, schemes, **options)
