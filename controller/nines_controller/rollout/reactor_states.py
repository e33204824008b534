"""The reactor's states, and what it does in each when the desired state changes.

STARTING ──start_sending──▶ RELEASED ──▶ CHANGING ◀──▶ IDLE
"""

from enum import Enum, auto
from typing import NamedTuple

from nines_controller.failover.responder import ActiveRequests, Responder

__all__ = ["Action", "DesiredState", "Phase", "next_action"]


class DesiredState(NamedTuple):
    """All that the sites' intents follow from."""

    responder: Responder
    down: frozenset[str]
    drained: frozenset[str]
    active: ActiveRequests | None

    @property
    def generation(self) -> object:
        """States of the same generation use the same tunnels, under the same labels."""
        return self.responder.generation, self.active and self.active.generation


class Phase(Enum):
    STARTING = auto()
    """The sites have yet to report. Answers are worked out, and not sent."""
    RELEASED = auto()
    """Sending starts as soon as the answer under way is for the newest state."""
    CHANGING = auto()
    """An answer is being worked out or sent, or has failed and waits to be tried again."""
    IDLE = auto()

    @property
    def sends(self) -> bool:
        return self in (Phase.CHANGING, Phase.IDLE)


class Action(Enum):
    NOTHING = auto()
    WAIT = auto()
    """Until the change under way is through."""
    IN_STEPS = auto()
    """Start a change that overloads no link on its way."""
    AT_ONCE = auto()
    """Drop whatever is under way, and answer in as few steps as can be."""


def next_action(phase: Phase, wanted: DesiredState, pursued: DesiredState | None) -> Action:
    """``pursued`` is what the latest change is for; None if there was none, or it failed."""
    if wanted == pursued:
        return Action.NOTHING
    if pursued is None or not phase.sends or not wanted.down <= pursued.down:
        return Action.AT_ONCE
    return Action.WAIT if phase is Phase.CHANGING else Action.IN_STEPS
