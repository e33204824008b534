"""Experiments from a file.

`file` reads events in the shape of `schema`, and `phases` turns them into the conditions that hold
at each time. `player` puts a testbed through those, and `results` sums up its packets and their
`outages` for `export` and `report`.
"""

from nines_testbed.timeline.file import load_timeline
from nines_testbed.timeline.phases import Timeline
from nines_testbed.timeline.player import ScaledTimeline, play
from nines_testbed.timeline.results import Run

__all__ = ["Run", "ScaledTimeline", "Timeline", "load_timeline", "play"]
