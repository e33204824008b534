"""What the testbed asks of its emulator, and what the emulator answers."""

from pydantic import BaseModel

from nines_testbed.emulation.layout import Layout

__all__ = ["BuildRequest", "Manifest"]


class BuildRequest(BaseModel, frozen=True):
    layout: Layout
    userspace: bool


class Manifest(BaseModel, frozen=True):
    """All that another process needs in order to work on a running WAN."""

    layout: Layout
    host_pids: dict[str, int]
    """By site, as numbered inside the testbed's PID namespace."""
    kernel_datapath: bool
    notes: list[str]
    """How the emulation falls short on this machine."""
    emulator_pid: int = 0
    """As numbered outside."""
