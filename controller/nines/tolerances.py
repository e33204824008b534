"""How far a solver's output may be from exact, for every comparison that Nines makes with one.

Programs are scaled so that these are all relative: a load is a share of its link's capacity, and a
rate a share of its flow's demand. Each is well above the one before it, so that a value which
passed one comparison cannot fail the next by noise alone.
"""

__all__ = ["FEASIBILITY", "FITS", "MAX_CAPACITY_RATIO", "NOISE", "OVERLOAD", "SAME_SHARE"]

NOISE = 1e-12
"""The rounding of floating-point sums. A smaller value or price is 0."""

FEASIBILITY = 1e-9
"""How far HiGHS may break a constraint, or stop short of an optimum."""

FITS = 1e-8
"""Rates fit if they overflow the links by no more than this share of a capacity, in all."""

SAME_SHARE = 1e-7
"""Shares of a demand, or losses, that differ by less are equal. A smaller loss is none."""

OVERLOAD = 1e-5
"""A solution that arithmetic finds further out than this is a fault of the solver. Anything less is
trimmed away before it is used."""

MAX_CAPACITY_RATIO = 1e9
"""The largest capacity over the smallest, such as 1 Tbit/s over 1 kbit/s. Past it, the rounding of
a rate on the one is more than ``SAME_SHARE`` of the other."""
