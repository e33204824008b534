from dataclasses import replace

import numpy as np
import pytest

from nines import Outcome, make_plan
from nines.analysis.scorecard import score
from nines.percentile import percentile
from tests.meshes import sketch

OUTCOMES = (
    Outcome(frozenset(), 0.9),
    Outcome(frozenset({"A-B"}), 0.06),
    Outcome(frozenset({"A-B", "B-C"}), 0.03),
)


@pytest.mark.parametrize("scheme", ["scenario-best", "shortest-path"])
def test_every_figure_on_a_triangle_worked_out_by_hand(scheme):
    """Without A-B, both flows cross A-C, and each loses 3/8. Without B-C too, B is cut off."""
    network = sketch("AB BC AC", {"AB": 8, "AC": 8}, scenarios=OUTCOMES)
    network = replace(network, classes=(replace(network.classes[0], availability=0.92),))
    card = score(make_plan(network, scheme))
    (gold,) = card.classes
    assert gold.worst_losses == pytest.approx([0, 3 / 8, 0], abs=1e-6)
    assert gold.flow_losses == pytest.approx([3 / 8, 0], abs=1e-6)
    assert gold.flows_meeting_target == 1
    assert card.least_availabilities == pytest.approx((0.9,))
    delivered = 0.9 * 16 + 0.06 * 10 + 0.03 * 8
    assert card.throughput == pytest.approx(delivered / 16)
    assert card.stretch == pytest.approx((delivered + 0.06 * 5) / delivered)
    assert card.churn == pytest.approx((0.06 * 11 + 0.03 * 8) / 0.09 / 16)


def test_with_no_failure_and_no_traffic_there_is_no_churn_or_stretch():
    card = score(make_plan(sketch("AB", {"AB": 0}, scenarios=OUTCOMES[:1]), "smore"))
    assert (card.throughput, card.stretch, card.churn) == (1, None, None)


@pytest.mark.parametrize(("share", "value"), [(0.7, 1), (0.71, 2), (0.8, 2), (0.85, 3), (1, 3)])
def test_a_percentile_is_the_least_value_that_holds_often_enough(share, value):
    assert percentile(np.array([3.0, 1, 2]), np.array([0.1, 0.7, 0.1]), share) == value
