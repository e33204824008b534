"""Seeded demands and failure probabilities for a bare topology, as in Flexile §6.

network, notes = generate(nines.load_network("topology.yaml"), Workload(classes=2, seed=7))
"""

from nines.workload.recipe import Generated, Workload, generate

__all__ = ["Generated", "Workload", "generate"]
