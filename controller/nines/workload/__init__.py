"""Seeded demands and failure probabilities for a bare topology, as in Flexile §6.

topology = import_zoo("Deltacom.gml", Tidy(merge_parallel=True, prune_stubs=True)).network
network = generate(topology, Workload(classes=2, seed=7)).network
"""

from nines.workload.recipe import Workload, generate

__all__ = ["Workload", "generate"]
