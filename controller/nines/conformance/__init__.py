"""Checks that a scheme keeps to what the rest of Nines relies on.

    for fault in nines.conformance.check_scheme(MyPlan):
        print(fault)

``nines check-scheme NAME`` does the same for an installed scheme.
"""

from nines.conformance.checks import Check, Fault, check_scheme

__all__ = ["Check", "Fault", "check_scheme"]
