"""Small networks and requests, for stories that are told by hand."""

from nines_protos.v1 import operator_pb2 as api


def network(links, flows, **more):
    """``links`` maps ids such as ``AB2`` to capacities, and ``flows`` pairs such as ``AB`` to
    demands."""
    return {
        "version": 1,
        "links": [
            {"id": k, "between": list(k[:2]), "capacity": capacity, "failure_probability": 0.001}
            for k, capacity in links.items()
        ],
        "classes": [{"name": "gold", "availability": 0.99}],
        "flows": [{"from": a, "to": b, "demand": demand} for (a, b), demand in flows.items()],
        **more,
    }


def asking(name, rate, pair="AB", **more):
    return api.BandwidthRequest(
        name=name,
        availability=0.99,
        bandwidth=[{"source": pair[0], "target": pair[1], "rate": rate}],
        price=100,
        refunds=[{"below": 0.99, "refund": 0.25}],
        **more,
    )
