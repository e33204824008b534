"""Segment routing under uncertain failures: the paper's SRUF and SRWS, and plain IGP routing.

``igp`` is the network's shortest-path forwarding in one state, ``routes`` lists the ways to join
two segments, and ``program`` splits each pair's traffic over them, for the scenarios of ``risk``.
After a failure the IGP reconverges, and the splits stay.
"""
