"""The network file's JSON Schema, by which editors complete and check it."""

from typing import Any

from nines.formats import limits
from nines.formats.schema import VERSION, NetworkSpec

__all__ = ["json_schema"]

_HINTS = {
    "sites": "Optional. If listed, links may join only these.",
    "classes": "In order of priority.",
    "risk_groups": "Links that fail together.",
    "scenarios": "Joint failures, in place of those enumerated from the probabilities.",
    "matrices": "Patterns of demand, whose probabilities sum to 1.",
    "between": "The two sites.",
    "capacity": "In each direction: 10Gbps, 10G, or a number of Mbit/s.",
    "demand": "10Gbps, 10G, or a number of Mbit/s.",
    "availability": "How much of the time the promise must hold: 99.9% or 0.999.",
    "failure_probability": "The share of time down: 0.001, 1e-3 or 0.1%.",
    "mtbf": "Mean time between failures: 90d, or a number of hours.",
    "mttr": "Mean time to repair: 4h, or a number of hours.",
    "delay": "One way: 20ms, or a number of milliseconds.",
    "position": "Latitude and longitude.",
    "prefix": "The IPv4 prefix of the site's hosts.",
    "sublinks": "Equal parts of the link that fail independently.",
    "failed": "Ids of links, or of sub-links (A-B#1).",
    "cutoff": "Less probable combinations of failures are not enumerated.",
    "gamma": "The most that a connected flow may lose above the least possible worst loss.",
    "margin": "Keep the promises even if scenarios are this much more probable.",
}


def json_schema() -> dict[str, Any]:
    schema = NetworkSpec.model_json_schema()
    for part in (schema, *schema["$defs"].values()):
        part["title"] = part["title"].removesuffix("Spec")
        for key, value in part["properties"].items():
            value.pop("title", None)
            if key in _HINTS:
                value["description"] = _HINTS[key]
    top = schema["properties"]
    top["version"], top["$schema"] = {"const": VERSION}, {"type": "string"}
    for section, most in limits.COUNTS.items():
        top[section]["maxItems"] = most
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
