"""The per-host agent (``nines-agent``): rate limits, probes and counters."""
