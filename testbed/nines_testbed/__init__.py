"""The testbed: an emulated WAN under a real controller, brokers and agents, and experiments on it.

`wan` is the bare network, `testbed` adds the processes, and `traffic` loads them. `experiment`,
`timeline` and `drill` measure what happens.
"""
