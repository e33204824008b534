"""What an agent must be told about its host."""

import socket

from pydantic import Field

from nines_daemon.settings import Address, Settings

__all__ = ["AgentSettings"]


class AgentSettings(Settings):
    broker: Address
    # It is written into tc's batch language, where quotes, spaces and # mean something.
    interface: str = Field(pattern=r"^[A-Za-z0-9_.@+-]{1,15}$")
    host: str = Field(default_factory=socket.gethostname, min_length=1, max_length=255)
    report_interval: float = Field(default=2.0, gt=0)
