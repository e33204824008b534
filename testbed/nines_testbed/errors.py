"""The one error that the testbed raises for what is wrong with the machine or the emulation."""

__all__ = ["EmulationError"]


class EmulationError(Exception):
    """The message says what failed and, where there is a remedy, what to do."""
