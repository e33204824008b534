import re

import pytest

from nines import InputError
from nines.formats.importers.draft import Defaults
from nines.formats.importers.outages import LogOptions
from nines.formats.importers.spreadsheet import import_csv

TRIANGLE = "from,to,capacity\nA,B,10\nB,C,10\nC,A,10\n"
VARIANTS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "a title and empty rows": lambda text: "Backbone, 2025\n,,\n" + text.replace("\n", "\n\n"),
    "a separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "padding": lambda text: text.replace(",", " , "),
    "a shouted header": lambda text: re.sub(".*", lambda line: line[0].upper(), text, count=1),
    "a margin": lambda text: re.sub("(?m)^(.+)$", r",\1,", text),
    "totals": lambda text: text + "Total,,99\n",
    "windows-1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "utf-16": lambda text: text.encode("utf-16"),
}


def test_a_folder_of_sheets(samples):
    network = import_csv(samples / "sheets").network
    assert [link.capacity for link in network.links] == [2500, 100_000, 40_000, 10_000, 400_000]
    assert [link.failure_probability for link in network.links] == [
        0.01,
        0.0075,
        0.003,
        0.001,
        0.0005,
    ]
    assert [(c.name, c.availability) for c in network.classes] == [("gold", 0.999), ("bulk", 0.99)]
    assert [flow.demand for flow in network.flows] == [1250.5, 800, 12_000]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", ["links", "demands", "matrix", "outages"])
def test_an_ordinary_variant_changes_nothing(samples, name, variant):
    folder = samples / "sheets"
    demands = folder / ("matrix.csv" if name == "matrix" else "demands.csv")
    clean = import_csv(folder, demands=demands).network
    changed = VARIANTS[variant]((path := folder / f"{name}.csv").read_text())
    path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    assert import_csv(folder, demands=demands).network == clean


def test_a_matrix_has_sources_down_its_side(write):
    matrix = write("m.csv", "from/to (Gbps),a,B,Total\nA,-,2,2\nC,0.5,,0.5\n")
    flows = import_csv(write("l.csv", TRIANGLE), demands=matrix).network.flows
    assert [(f.source, f.target, f.demand) for f in flows] == [("A", "B", 2000), ("C", "A", 500)]


def test_rows_for_both_directions_are_one_link_and_others_parallel(write):
    def ids(rows):
        return [link.id for link in import_csv(write("l.csv", f"from,to\n{rows}")).network.links]

    assert ids("A,B\nB,A\n") == ["A-B"]
    assert ids("A,B\nA,B\nA,B-C\nA-B,C") == ["A-B", "A-B/2", "A-B-C", "A-B-C/2"]


def test_three_ways_to_say_how_often_a_link_fails(write):
    text = "a,z,Availability %,MTBF (days),MTTR\nA,B,99.9,,\nB,C,,99,24\nC,A,,,\n"
    network = import_csv(write("l.csv", text), defaults=Defaults(failure_probability=0.5)).network
    assert [link.failure_probability for link in network.links] == [0.001, 0.01, 0.5]


@pytest.mark.parametrize("title", ["capacity", "capacity (Gbps)", "capacity\uff08Gbps\uff09"])
def test_a_row_of_units(write, title):
    (link,) = import_csv(write("l.csv", f"from,to,{title}\n,,Gbps\nA,B,2\n")).network.links
    assert link.capacity == 2000


def test_options_settle_what_is_ambiguous(write):
    path = write("l.csv", "from;to;capacity\nŁódź;Kraków;1.500\n".encode("cp1250"))
    with pytest.raises(InputError, match=r":2: .* --encoding"):
        import_csv(path)
    polish = Defaults(encoding="cp1250")
    with pytest.raises(InputError, match=r":2: capacity: '1.500' could mean 1500 or 1.5"):
        import_csv(path, defaults=polish)
    (link,) = import_csv(path, defaults=polish, decimal_mark=",").network.links
    assert (link.id, link.capacity) == ("Łódź-Kraków", 1500)


@pytest.mark.parametrize(
    ("links", "demands", "cause"),
    [
        ("A,B,10\n", "", ":1: expected a header"),
        ("from,to,capacity (Gbps)\n,,Mbps\nA,B,1\n", "", "another unit"),
        ("from,to,capcity\nA,B,1\n", "", "did you mean 'capacity'"),
        ("from,to,capacity (GB/s)\nA,B,1\n", "", "could mean bytes"),
        ("from,to,capacity\nA,B,2,5\nA,C,x\n", "", r":2: more cells.*\n.*:3: capacity: 'x'"),
        ('from,to,capacity\nA,"B,1\nB,C,1\n', "", ":2: invalid CSV"),
        ("from,to\nOslo,B\noslo,C\n", "", "Spell it one way"),
        (TRIANGLE, "from,to,demand\nA,B,1\nA,B,2\n", ":3: line 2 already has"),
        (TRIANGLE, ",A,B\nD,1,2\n", ":2: unknown site 'D'"),
    ],
)
def test_refusals(write, links, demands, cause):
    with pytest.raises(InputError, match=cause):
        import_csv(write("l.csv", links), demands=demands and write("d.csv", demands))


def estimate(write, rows, **options):
    log = LogOptions(since="2025-03-01", until="2025-03-21", **options)
    outages = write("o.csv", f"Link;Down at;Up at\n{rows}")
    network = import_csv(write("l.csv", TRIANGLE), outages=outages, log=log).network
    return [link.failure_probability for link in network.links]


def test_outages_overlap_and_run_past_the_window(write):
    rows = "A-B;2025-02-01;2025-03-03\nB-A;2025-03-02;2025-03-05\nB-C;2025-03-20;\n"
    assert estimate(write, rows) == [0.2, 0.05, 0.025]


@pytest.mark.parametrize(
    "times",
    [
        "2025-03-12T12:00:00Z;2025-03-13T14:00:00+02:00",
        "2025-03-12 12:00 UTC;2025-03-13 14:00 UTC+2",
        "12/03/2025 12:00;13/03/2025 12:00",
        "3/12/25 12:00 PM;3/13/25 12:00 PM",
        "01.03.2025;02.03.2025",
        "12 Mar 2025 12:00;March 13, 2025 12:00",
        "45728,5;45729,5",
        "1741780800;1741867200000",
    ],
)
def test_spellings_of_a_day_down(write, times):
    assert estimate(write, f"A-B;{times}")[0] == 0.05


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ("02/03/2025;03/03/2025", "--dates day-first"),
        ("12:00;13:00", "not a time"),
        ("2025-03-02 10:00 CST;2025-03-03 10:00 CST", "not a time"),
        ("2025-03-02 10:00Z;2025-03-03 10:00", "every time a zone"),
        ("2025-03-03;2025-03-02", "before it goes down"),
    ],
)
def test_unclear_times(write, times, cause):
    with pytest.raises(InputError, match=cause):
        estimate(write, f"A-B;{times}")


def test_the_order_of_dates_can_be_given(write):
    assert estimate(write, "A-B;02/03/2025;03/03/2025", day_first=True)[0] == 0.05
