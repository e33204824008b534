"""The planner, ``headroom`` and ``augment`` against an independent mixed-integer program."""
