"""The gRPC API (package ``nines.v1``) that controller, brokers, agents and operators speak."""

__all__ = ["PROBE_ETHERTYPE"]

# Marks the link probes that agents send and switches return: IEEE 802's first for local use.
PROBE_ETHERTYPE = 0x88B5
