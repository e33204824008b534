"""BATE: bandwidth reserved on tunnels, so that enough of it is up often enough.

``tunnel_availability`` says how likely each combination of tunnels is to be up, and ``claims`` what
a reservation guarantees. ``packing`` finds reservations, and ``exact`` is its reference. ``plan``
applies them to a network's flows, and ``nines.admission`` to customers' requests.
"""
