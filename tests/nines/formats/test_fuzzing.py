"""Seeded damage to every sample. A reader may refuse it, or give a network that saves and loads."""

import os
import random
import re

import pytest

from nines import InputError, load_network, load_plan, save_network
from nines.formats.importers.flexile import import_flexile
from nines.formats.importers.repetita import import_repetita
from nines.formats.importers.sndlib import import_sndlib
from nines.formats.importers.spreadsheet import import_csv
from nines.formats.importers.teavar import import_teavar
from nines.formats.importers.zoo import import_zoo

ROUNDS = int(os.environ.get("NINES_FUZZ_ROUNDS", "60"))
SCRAPS = [
    *(bytes([byte]) for byte in b"\0\xff\n\t \"'[]{}()<>,;:#&*-.0"),
    *(b"", b"-1", b"nan", b"1e999", b"1e-400", b"9" * 30, b"9" * 5000, b"null", b"[]", b"{}", b"7"),
    *(b"\\ud800", b"&#0;", "²".encode(), "٣".encode(), b"1,000", b"01/02/2025", b"0001-01-01"),
]
READERS = {
    "version1.yaml": load_network,
    "version1.json": load_network,
    "version1.plan.json": lambda path: load_plan(path).network,
    "ring.gml": lambda path: import_zoo(path).network,
    "ring.graphml": lambda path: import_zoo(path).network,
    "sndlib.txt": lambda path: import_sndlib(path).network,
    "tri.*": lambda path: import_repetita(path).network,
    "teavar/*": lambda path: import_teavar(path.parent).network,
    "flexile/*": lambda path: import_flexile(path.parent).network,
    "sheets/links.csv": lambda path: import_csv(path).network,
    "sheets/[dm]*": lambda path: import_csv(path.with_name("links.csv"), demands=path).network,
    "sheets/outages.csv": lambda path: import_csv(path.parent).network,
}


def damaged(content, rng):
    pieces = re.findall(
        rng.choice([rb"[\w.]+|\W", rb"[\w.]+|\W", rb'"[^"]*"|\W|\w+', rb".*\n"]), content
    )
    for _ in range(rng.randint(1, 2)):
        place = rng.randrange(len(pieces))
        pieces[place] = rng.choice([rng.choice(SCRAPS), rng.choice(pieces), pieces[place] * 2])
    return b"".join(pieces[: rng.randrange(len(pieces)) if rng.random() < 0.05 else None])


@pytest.mark.parametrize("pattern", READERS)
def test_only_the_input_error_comes_out(samples, pattern):
    save_network(load_network(samples / "version1.yaml"), samples / "version1.json")
    rng, refused, paths = random.Random(pattern), 0, sorted(samples.glob(pattern))
    for _ in range(ROUNDS):
        clean = (path := rng.choice(paths)).read_bytes()
        path.write_bytes(damaged(clean, rng))
        try:
            network = READERS[pattern](path)
        except InputError:
            refused += 1
        else:
            save_network(network, samples / "saved.yaml")
            assert load_network(samples / "saved.yaml") == network
        path.write_bytes(clean)
    assert 0 < refused < ROUNDS
