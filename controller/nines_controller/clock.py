"""The controller's only source of time, so that a test or a replay can supply its own."""

import time

__all__ = ["Clock"]


class Clock:
    """The machine's clocks. Waits and timeouts are the event loop's, which is monotonic too."""

    def wall(self) -> float:
        """Seconds since 1970, for dates. It may step either way, so it measures no duration."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds since some moment in this process: for durations, and never stored."""
        return time.monotonic()
