"""The testbed: an emulated WAN under a real controller, brokers and agents, and experiments on it.

Each part builds on those above it:

    emulation/    switches, hosts and links in namespaces, and the processes that run there
    traffic/      UDP between the hosts, and what became of each packet
    testbed.py    a whole deployment on that WAN; `reaction` times its answer to a failure
    experiment/   measured against predicted loss, scenario by scenario
    timeline/     the same over time, through the events of a file
    drill/        random faults, and a check of rules and rates after each
    cli/          the `nines-testbed` command
"""
