"""Paths through the network, and the tunnels chosen from them."""

from nines.routing.graph import Graph
from nines.routing.tunnels import with_tunnels

__all__ = ["Graph", "with_tunnels"]
