import html
import itertools
import json
import math
import os
import random
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from nines import Link, Network, Site, load_network, make_plan
from nines.analysis.comparison import Comparison
from nines.analysis.scheme_run import SchemeRun, Status
from nines.analysis.scorecard import score
from nines.problem import Problem
from nines.report import Axis, cumulative, network_map, place_sites, tag
from nines.report.comparison import comparison_page
from tests.meshes import sketch

HOSTILE = '"><img src=x>&'

# Runs in the browser, and leaves what it measured in the page's title.
MEASURE = """<script>
const boxes = (root, what) => [...root.querySelectorAll(what)].map(e => e.getBoundingClientRect());
const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
  && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
document.title = JSON.stringify({
  heading: document.querySelector("h1").textContent,
  text: document.body.innerText,
  fetching: document.querySelectorAll("[src], [href]:not([href^='data:'])").length,
  tooWide: document.documentElement.scrollWidth > innerWidth,
  figures: [...document.querySelectorAll("figure svg")].map(svg => {
    const frame = svg.getBoundingClientRect(), labels = boxes(svg, "text");
    return {
      sites: boxes(svg, "circle").length,
      curves: boxes(svg, ".series").length,
      clipped: labels.filter(b => b.left < frame.left - 2 || b.right > frame.right + 2
        || b.top < frame.top - 2 || b.bottom > frame.bottom + 2).length,
      colliding: labels.filter(a => labels.some(b => a !== b && overlap(a, b))).length,
    };
  }),
});
</script>"""


def hundred_sites():
    rng, names = random.Random(1), [f"site-{number}" for number in range(100)]
    pairs = [(names[k], names[max(k - rng.randint(1, 8), 0)]) for k in range(1, 100)]
    pairs += [(names[k], names[k - rng.randint(2, 12)]) for k in rng.sample(range(12, 100), 50)]
    return Network(name="big", links=tuple(Link(str(k), *pair, 1) for k, pair in enumerate(pairs)))


@pytest.fixture(scope="module")
def comparison():
    network = sketch("AB BC AC", {"AB": 10, "AC": 10})
    network = replace(network, name=HOSTILE, sites=(*network.sites, Site(HOSTILE)))
    cards = {name: score(make_plan(network, name)) for name in ("flexile", "scenario-best")}
    runs = [
        SchemeRun(name, Status.DONE, "", 0.1, card, {0.5: (0.9998,), 1: card.least_availabilities})
        for name, card in cards.items()
    ]
    runs.append(SchemeRun("teavar", Status.TIMED_OUT, "planning took over 9 s"))
    return Comparison(Problem(network), tuple(runs), 9, (0.5, 1), cards["scenario-best"])


@pytest.fixture(scope="module")
def browser():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if path := next(filter(None, found), None):
        return path
    if os.environ.get("CI") == "true":
        pytest.fail("CI must have Chromium, to open the report")
    pytest.skip("install Chromium to open the report in a browser")


@pytest.mark.slow
def test_the_report_in_a_browser(browser, comparison, tmp_path):
    big = tag("div", tag("figure", network_map(hundred_sites())))
    text = comparison_page(comparison).replace("</main>", f"{big}</main>{MEASURE}")
    (tmp_path / "report.html").write_text(text, encoding="utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--dump-dom"),
        *("--window-size=1200,900", f"--user-data-dir={tmp_path / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    line = [browser, *flags, (tmp_path / "report.html").as_uri()]
    dumped = subprocess.run(line, capture_output=True, text=True, timeout=240, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dumped)[1]))

    assert seen["heading"].endswith(HOSTILE)
    assert (
        "least percentile loss is 0% with flexile. Next is 50% with scenario-best" in seen["text"]
    )
    assert "teavar (timed out): planning took over 9 s" in seen["text"]
    assert not seen["fetching"]
    assert not seen["tooWide"]
    drawn = [(figure["sites"], figure["curves"]) for figure in seen["figures"]]
    assert drawn == [(4, 0), (0, 2), (0, 2), (0, 2), (100, 0)]
    assert not any(figure["clipped"] or figure["colliding"] for figure in seen["figures"])


def test_the_same_results_make_the_same_page_and_names_stay_text(comparison):
    assert comparison_page(comparison) == comparison_page(comparison)
    assert "<img" not in comparison_page(comparison)


@pytest.mark.parametrize(
    "network",
    [
        hundred_sites(),
        load_network("example:wan12"),
        sketch("AB", {}),
        sketch("AB CD", {}),
        sketch("AB AC AD AE AF", {}),
        sketch("AB BC CD", {}, sites=(Site("A", position=(1, 1)), Site("B", position=(1, 1)))),
    ],
)
def test_sites_lie_in_the_box_and_apart(network):
    points = list(place_sites(network, 1000, 600).values())
    assert all(0 <= x <= 1000 and 0 <= y <= 600 for x, y in points)
    assert min(itertools.starmap(math.dist, itertools.combinations(points, 2))) > 30


def test_a_network_across_the_pacific_is_not_cut_at_the_date_line():
    sites = (
        Site("T", position=(36, 140)),
        Site("H", position=(21, -158)),
        Site("S", position=(48, -122)),
    )
    tokyo, honolulu, seattle = place_sites(sketch("TH HS", {}, sites=sites)).values()
    assert tokyo[0] < honolulu[0] < seattle[0]
    assert seattle[1] < tokyo[1] < honolulu[1]


def test_axes_and_distributions():
    assert Axis.linear("loss", -0.17, 0.83).ticks == [-0.2, 0, 0.2, 0.4, 0.6, 0.8, 1]
    assert Axis.nines("time", 4).share(0.99) == pytest.approx(0.5)
    assert Axis.nines("time", 4).share(1) == 1
    corners = cumulative(np.array([0.5, 0, 0.5]), np.array([0.125, 0.5, 0.25]))
    assert corners == [(0, 0), (0, 0.5), (0.5, 0.5), (0.5, 0.875)]
