"""Send every flow's full demand, go through failures, and count what arrives."""

import time
from collections.abc import Iterable, Iterator

from nines import Plan
from nines_testbed.comparison import Sample, Trial
from nines_testbed.selection import is_congested
from nines_testbed.testbed import Testbed
from nines_testbed.traffic import Traffic
from nines_testbed.workload import streams_of

__all__ = ["run_trials"]

# For the queues that a change filled to drain, and for its burst allowances to be spent.
_TRANSIENT_SECONDS = 0.5


def run_trials(
    testbed: Testbed,
    plan: Plan,
    failures: Iterable[frozenset[str]],
    seconds: float,
    packet_rate: float,
    silent: bool = False,
) -> Iterator[Trial]:
    """Each trial starts from the whole network and measures for `seconds`.

    Predictions come from `plan`, not from the controller, so the controller is on trial too.
    """
    flows = plan.network.flows
    predictions = [plan.respond(failed) for failed in failures]
    with Traffic(testbed.wan, streams_of(plan.network, packet_rate)) as traffic:
        for allocation in predictions:
            failed = allocation.failed
            time.sleep(_TRANSIENT_SECONDS)
            reaction_ms = testbed.fail(failed, silent) if failed else None
            time.sleep(_TRANSIENT_SECONDS)
            counts = traffic.measure(seconds)
            columns = flows, allocation.losses.tolist(), counts.sent, counts.received
            samples = tuple(
                Sample(flow.key, loss, sent, received)
                for flow, loss, sent, received in zip(*columns, strict=True)
                if flow.demand
            )
            congested = is_congested(plan, allocation)
            yield Trial(failed, congested, reaction_ms, samples, counts.lost_by_machine)
            if failed:
                testbed.restore(failed)
