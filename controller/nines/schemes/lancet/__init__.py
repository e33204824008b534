"""Link protection: Lancet (Chang et al., SIGMETRICS 2020), and R3 as that paper generalises it.

``failures`` describes many scenarios as one set. ``classifier`` sorts the sets into those that the
network can survive and those it cannot, asking ``rerouting`` and ``reservations``. ``design``
reserves detours for the first kind, and ``protection`` applies them when links fail.
"""
