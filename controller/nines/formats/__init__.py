"""The files that Nines reads and writes."""
