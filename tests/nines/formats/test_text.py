import csv
import gzip
import os
import unicodedata

import pytest

from nines import Flow, InputError, Link, Network, TrafficClass, make_plan
from nines.formats.allocations_csv import allocations_csv
from nines.formats.text import csv_cell, replacing
from nines_input import limits
from nines_input.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_unicode_and_newline(write, encoding, newline):
    text = unicodedata.normalize("NFD", f"name: Zürich{newline}city: 東京{newline}")
    assert read_text(write("a", text.encode(encoding))) == "name: Zürich\ncity: 東京\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a\nZ\xfcrich", r"a:2: the byte 0xfc is not UTF-8"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (gzip.compress(b"a", mtime=0), "unpack"),
    ],
)
def test_what_is_not_text(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(write("a", content))


def test_a_huge_file_is_refused(write):
    os.truncate(path := write("a", ""), limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path)


def test_a_failed_write_leaves_the_old_file_alone(write):
    def interrupted():
        with replacing(path) as file:
            file.write("new")
            raise KeyboardInterrupt

    path = write("a", "old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_replacing_keeps_permissions_and_links(write):
    (path := write("a", "old")).chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    with replacing(link) as file:
        file.write("new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


def test_only_formulas_are_quoted():
    ordinary = ["A-B;B-C", "São Paulo", "010", "a=b", "O'Hare", ""]
    assert list(map(csv_cell, ordinary)) == ordinary
    assert list(map(csv_cell, ["=1+1", "@x", " +1", "A;-B"])) == ["'=1+1", "'@x", "' +1", "A;'-B"]


def test_allocations_hold_no_formula(tmp_path):
    network = Network(
        name="n",
        links=(Link("=A1-東京, JP", "=A1", "東京, JP", 10),),
        classes=(TrafficClass("+gold", 0.9),),
        flows=(Flow("=A1", "東京, JP", "+gold", 4),),
    )
    with allocations_csv(network, path := tmp_path / "a.csv") as write:
        write(make_plan(network, "smore").respond([]))
    _, (*names, rate) = csv.reader(path.read_text().splitlines())
    assert names == ["", "'+gold", "'=A1", "東京, JP", "'=A1-東京, JP"]
    assert float(rate) == pytest.approx(4)
