"""Drills: seeded faults under traffic, and after each a check of the WAN against the model.

`faults` draws them and `injection` carries them out. `inspection` checks what `switches` and
`limits` read back from Open vSwitch and tc, and `resources` watches the processes.
"""

from nines_testbed.drill.faults import Fault, Kind, draw_faults
from nines_testbed.drill.injection import Drill, FaultResult

__all__ = ["Drill", "Fault", "FaultResult", "Kind", "draw_faults"]
