"""Questions about plans and networks."""
