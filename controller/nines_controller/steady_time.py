"""Time that never steps, whatever the wall clock does, and goes on across restarts."""

import logging
from typing import Any

from nines_controller.clock import Clock
from nines_controller.store import Store

__all__ = ["SteadyTime"]

log = logging.getLogger(__name__)

_KEY = "clock"
_STEP_SECONDS = 1.0
"""The wall clock has stepped when it parts from steady time by more than this."""
_SAVE_SECONDS = 60.0


class SteadyTime:
    """It starts as the wall clock's time when a store is first used, and from then on follows the
    monotonic clock. Requests and plans are timed by it. Dates are converted as they come in and go
    out, so a step of the wall clock changes how a moment is shown, and not when it comes.
    """

    def __init__(self, clock: Clock, store: Store) -> None:
        self.steps = 0
        self._clock, self._store = clock, store
        self._origin = self._running_origin = clock.wall() - clock.monotonic()
        self._lead = 0.0
        self._saved: tuple[float, int] | None = None

    def now(self) -> float:
        return self._origin + self._clock.monotonic()

    def running(self) -> float:
        """Like ``now``, but it stands still while no controller leads."""
        return self._running_origin + self._clock.monotonic()

    def date(self, moment: float) -> float:
        """What the wall clock shows at this moment, unless it steps again."""
        return moment - self._current_lead()

    def moment(self, date: float) -> float:
        """The inverse of ``date``."""
        return date + self._current_lead()

    async def recover(self) -> None:
        await self._store.load(_KEY, self._resume)

    async def save(self) -> None:
        now, lead = self.now(), self._current_lead()
        saved = now, self.steps
        readings = {"boot": self._clock.boot(), "monotonic": now - self._origin}
        await self._store.put(
            _KEY, {"now": now, "running": self.running(), "lead": lead} | readings
        )
        self._saved = saved

    async def save_if_due(self) -> None:
        """Once a minute, and after a step."""
        self._current_lead()
        if self._saved:
            saved_at, steps = self._saved
            if steps == self.steps and self.now() < saved_at + _SAVE_SECONDS:
                return
        await self.save()

    def _resume(self, record: Any) -> None:
        """The monotonic clock measures a break within one boot. Any other break is measured by a
        wall clock that may or may not have the last one's error, and the shorter reading is taken:
        a request that has been ended cannot be brought back."""
        last, self._lead = float(record["now"]), float(record["lead"])
        monotonic, wall = self._clock.monotonic(), self._clock.wall()
        away = monotonic - float(record["monotonic"])
        if record["boot"] and record["boot"] == self._clock.boot() and away >= 0:
            now = last + away
        else:
            now = min((time for time in (wall, wall + self._lead) if time >= last), default=last)
        self._origin = now - monotonic
        self._running_origin = float(record["running"]) - monotonic

    def _current_lead(self) -> float:
        """How far steady time is ahead of the wall clock."""
        lead = self.now() - self._clock.wall()
        if abs(step := self._lead - lead) > _STEP_SECONDS:
            log.warning("the wall clock stepped by %+.0f s; accounts and requests ignore it", step)
            self._lead = lead if abs(lead) > _STEP_SECONDS else 0.0
            self.steps += 1
        return self._lead
