"""What is known from solved subproblems, and is still of use when demands change a little."""

import copy
from typing import Self

import numpy as np

from nines.arrays import Floats, Mask
from nines.schemes.flexile.critical import FlowSets
from nines.solver.pinning import Moves

__all__ = ["WarmStart"]


class WarmStart:
    def __init__(self, flows: int) -> None:
        self.moves: dict[int, Moves] = {}
        """How each scenario's last routing differed from the balanced one."""
        self.drops = FlowSets(flows)
        """Those of a plan to start from."""
        self._fitted = FlowSets(flows)
        self._fitted_shares: dict[int, Floats] = {}

    def note_fit(self, scenario: int, shares: Floats, flows: Mask) -> None:
        self._fitted[scenario], self._fitted_shares[scenario] = flows, shares

    def known_to_fit(self, scenario: int, shares: Floats, flows: Mask) -> bool:
        """Pruning: fewer flows at lower shares than have fitted before need no solving."""
        fitted = self._fitted_shares.get(scenario)
        if fitted is None or (shares > fitted).any():
            return False
        return not (flows & ~self._fitted[scenario]).any()

    def carried_over(self, drops: FlowSets, growth: float) -> Self:
        """For a problem in which no rate is more than ``growth`` times what it was here."""
        warm_start = copy.copy(self)
        warm_start.moves, warm_start.drops, warm_start._fitted = (
            dict(self.moves),
            drops,
            copy.deepcopy(self._fitted),
        )
        fitted = self._fitted_shares.items() if np.isfinite(growth) else ()
        warm_start._fitted_shares = {scenario: shares / growth for scenario, shares in fitted}
        return warm_start
