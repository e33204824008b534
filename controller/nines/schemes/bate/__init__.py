"""BATE: bandwidth reserved on tunnels, so that enough of it is up often enough.

``odds`` says how likely each combination of tunnels is to be up, ``claims`` what a reservation is
worth, ``packing`` finds reservations and ``exact`` is its yardstick. ``plan`` applies them to a
network's flows, and ``nines.admission`` to customers' requests.
"""
