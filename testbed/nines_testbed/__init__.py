"""An emulated WAN on Mininet and Open vSwitch (``nines-testbed``)."""
