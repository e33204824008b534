"""The planner, ``headroom`` and ``augment`` against a mixed-integer program that shares no code with
them, on small random networks."""
