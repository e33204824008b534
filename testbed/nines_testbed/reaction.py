"""Where the time goes between cutting a link and having the answer in force."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

from nines_protos.v1.operator_pb2 import Reaction

__all__ = ["ReactionTime", "reaction_time"]


@dataclass(frozen=True)
class ReactionTime:
    """Milliseconds. The last three parts are those of the last broker to acknowledge."""

    detect: float
    """From just before the cut until a broker has seen it."""
    report: float
    decide: float
    send: float
    """The intent's way to the broker, and the acknowledgement's way back."""
    install: float
    limit: float
    """Side by side with `install`."""

    @property
    def total(self) -> float:
        return self.detect + self.report + self.decide + self.send + max(self.install, self.limit)

    def parts(self) -> dict[str, float]:
        return asdict(self)


def reaction_time(
    reactions: Iterable[Reaction], down: frozenset[str], cut_at: float
) -> ReactionTime | None:
    """Of the first reaction after `cut_at` that answers just these links being down."""
    for reaction in reactions:
        if reaction.acknowledged_at > cut_at and set(reaction.failed) == down:
            reported = max(cut_at, reaction.reported_at)
            detected = reaction.detected_at if reaction.detected_at > cut_at else reported
            install, limit = reaction.install_seconds, reaction.limit_seconds
            seconds = (
                detected - cut_at,
                reported - detected,
                reaction.decided_at - reported,
                reaction.acknowledged_at - reaction.decided_at - max(install, limit),
                install,
                limit,
            )
            return ReactionTime(*(1e3 * part for part in seconds))
    return None
