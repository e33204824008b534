"""The emulated WAN: an Open vSwitch bridge and a host for each site, in namespaces of their own.

`layout` gives every part a name and an address. `wan` starts the `emulator` process, which builds
them with `openvswitch` and `shaping`, and answers with a `manifest`. `daemons` then runs the
controller, brokers and agents there.
"""
