"""Schemes that minimise the conditional value at risk (CVaR): the mean loss in the worst
``1 - availability`` of the time. Unlike a percentile it is convex, so a linear program finds it.

``teavar`` takes the CVaR of each scenario's worst loss. ``static`` and ``adaptive`` take each
flow's own CVaR, and minimise the largest (Flexile §5).
"""
