"""Test traffic between the emulated hosts.

`scaling` fits a network's demands to one machine, `generator` sends them, and `trace` holds the
fate of each packet.
"""
