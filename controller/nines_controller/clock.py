"""The controller's only source of time, so that a test or a replay can supply its own."""

import time
from pathlib import Path

__all__ = ["Clock"]


class Clock:
    """The machine's clocks. Waits and timeouts are the event loop's, which is monotonic too."""

    def wall(self) -> float:
        """Seconds since 1970, for dates. It may step either way, so it measures no duration."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds since some moment, for durations. Readings compare only within one ``boot``."""
        return time.monotonic()

    def processor(self) -> float:
        """Seconds of processor time that this process has used."""
        return time.process_time()

    def boot(self) -> str | None:
        """Names this run of this machine's kernel, if the system can."""
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        except OSError:
            return None
