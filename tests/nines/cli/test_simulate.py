def test_the_default_comparison(command):
    line = "nines", "simulate", "example:four-datacenters", "--requests", 12, "--workers", 1
    rows = command(*line, "--json")["results"]
    assert [(row["scheme"], row["admission"]) for row in rows] == [
        *(("bate", rule) for rule in ("bate", "fixed", "optimal")),
        *((scheme, None) for scheme in ("teavar", "ffc", "swan-throughput", "smore")),
    ]
    assert all(0 < row["profit"] <= row["revenue"] for row in rows)


def test_bad_options(command):
    line = "nines", "simulate", "example:triangle"
    assert "above 0" in command(*line, "--repair", 0, status=2).stderr
    assert "unknown scheme" in command(*line, "--scheme", "bait", status=2).stderr
