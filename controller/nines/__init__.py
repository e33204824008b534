"""Nines: traffic engineering that keeps per-flow promises while links fail."""
