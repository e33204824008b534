"""What the library's answers owe the reference. Each check yields what is wrong, in words."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence

from benchmarks.differential.networks import random_network
from benchmarks.differential.reference import Arc, Reference, arcs_of
from nines import (
    Effort,
    InputError,
    Method,
    Network,
    Plan,
    augment,
    headroom,
    make_plan,
)
from nines.analysis.augmentation import by_targets_alone

__all__ = ["check_seed", "mismatches"]

_HELD = 1e-6
"""The reference holds other classes this far under their shares: its own solver's tolerance."""
_TOLERANCE = 3e-5
"""What that can gain a class, with six flows whose demands are up to twelve times apart."""
_METHODS = (Method.AUTO, Method.AUTO, Method.AUTO, Method.DECOMPOSITION, Method.MIP)


def check_seed(full_every: int, seed: int) -> list[str]:
    network, method = random_network(seed), random.Random(-seed).choice(_METHODS)
    try:
        faults = list(mismatches(network, method, full=seed % full_every == 0))
    except RuntimeError as error:  # Of either solver.
        faults = [str(error)]
    return [f"seed {seed} ({method}): {fault}" for fault in faults]


def mismatches(network: Network, method: Method, *, full: bool = True) -> Iterator[str]:
    """Of losses and bounds; in ``full``, of allocations, ``headroom`` and ``augment`` too."""
    rng, effort = random.Random(network.name), Effort(method=method, time_limit=math.inf)
    plan = make_plan(network, effort=effort)
    reference = Reference(network)
    yield from _check_plan(reference, plan, effort)
    if not full:
        return
    yield from _audit(reference, plan)
    if network.policy.gamma is not None:
        reference = Reference(network, gamma=False)
        plan = make_plan(by_targets_alone(network), effort=effort)
    yield from _check_headroom(reference, plan, rng.randrange(len(network.classes)), effort)
    yield from _check_augment(reference, [rng.choice((0, 0, 0.2)) for _ in network.classes], effort)


def _check_plan(reference: Reference, plan: Plan, effort: Effort) -> Iterator[str]:
    shares, classes = _shares(plan), reference.network.classes
    if weights := [c.weight for c in classes if c.weight]:
        total, figures = sum(weights), plan.figures()
        scaled = [weight / total for weight in weights]
        best = reference.best(scaled, [0] * len(classes), [1] * len(classes))
        value = sum(weight * share for weight, share in zip(scaled, shares, strict=True))
        bound = 1 - figures["objective_bound"] / total
        yield from _compare("the weighted share", value, best, bound, effort.gap)
        return
    for rank, promise in enumerate(plan.promises or ()):
        best = _best_share(reference, rank, [*shares[:rank], *[0.0] * len(shares[rank:])], 1)
        bound = 1 - promise.reachable_bound
        yield from _compare(f"{promise.name}'s share", shares[rank], best, bound, effort.gap)


def _check_headroom(reference: Reference, plan: Plan, rank: int, effort: Effort) -> Iterator[str]:
    network = reference.network
    rates = [demand for case in reference.cases for demand in case.demands if demand]
    most = 2 * sum(link.capacity for link in network.links) / min(rates, default=1)
    best = _best_share(reference, rank, _shares(plan), most)
    try:
        found = headroom(network, network.classes[rank].name, effort=effort)
    except InputError as error:
        if best is None or best < most - _TOLERANCE:
            yield f"headroom is {best}, but: {error}"
    else:
        yield from _compare("headroom", found.scale, best, found.upper_bound, effort.gap)


def _check_augment(reference: Reference, losses: Sequence[float], effort: Effort) -> Iterator[str]:
    network, shares = reference.network, [1 - loss for loss in losses]
    names = [c.name for c in network.classes]
    found = augment(network, losses=dict(zip(names, losses, strict=True)), effort=effort)
    if (best := reference.cheapest(shares)) is None:
        yield "the reference finds no capacity that is enough"
        return
    scale = max(best, 1.0)
    cost, bound = -found.cost / scale, -found.lower_bound / scale
    yield from _compare("minus the relative cost", cost, -best / scale, bound, effort.gap)
    held = [share - _HELD for share in shares]
    wider = Reference(found.network, gamma=False)
    if found.added and wider.best([0] * len(held), held, held) is None:
        yield f"adding {dict(found.added)} is not enough"


def _shares(plan: Plan) -> list[float]:
    return [1 - promise.reachable_loss for promise in plan.promises or ()]


def _best_share(reference: Reference, rank: int, others: list[float], most: float) -> float | None:
    least = [0.0 if k == rank else max(share - _HELD, 0) for k, share in enumerate(others)]
    weights = [float(k == rank) for k in range(len(others))]
    return reference.best(weights, least, [*least[:rank], most, *least[rank + 1 :]])


def _compare(
    what: str, value: float, best: float | None, bound: float, gap: float
) -> Iterator[str]:
    """The value is possible, the bound is true, and the two meet."""
    if best is None:
        yield f"the reference finds no plan at all for {what}"
    elif not value - _TOLERANCE <= best <= bound + _TOLERANCE or bound - value > gap + _HELD:
        yield f"{what} is {value:.7f} with a bound of {bound:.7f}, and the best is {best:.7f}"


def _audit(reference: Reference, plan: Plan) -> Iterator[str]:
    """Add up the plan's own answer to every scenario."""
    network, shares = reference.network, _shares(plan)
    short = [0.0] * len(network.flows)
    for case, floor in zip(reference.cases, reference.floors, strict=True):
        allocation = plan.respond(case.failed, matrix=case.matrix)
        if allocation.fallback:
            yield f"with {case.failed} down: {allocation.fallback}"
        loads: defaultdict[Arc, float] = defaultdict(float)
        rates = [0.0] * len(network.flows)
        for flow, links, rate in allocation.tunnels():
            rates[network.flow_index[flow.key]] += rate
            for arc in arcs_of(network, flow, links):
                loads[arc] += rate
        for (link, _), load in loads.items():
            if load > network.link(link).capacity * case.surviving[link] * (1 + 1e-12):
                yield f"with {case.failed} down, {link} is overloaded"
        for index, (rate, demand) in enumerate(zip(rates, case.demands, strict=True)):
            if demand and reference.live(case, index):
                short[index] += case.probability * (
                    rate < demand * (shares[reference.ranks[index]] - _HELD)
                )
                if rate < demand * (floor - _HELD):
                    yield f"with {case.failed} down, {network.flows[index].key} is under its floor"
    for index, slack in reference.slack.items():
        if short[index] > slack:
            yield f"{network.flows[index].key} is short {short[index]:g} of the time, not {slack:g}"
