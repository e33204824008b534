"""The agent: one per host. It enforces rate limits, counts traffic and probes the site's links."""

from nines_agent.agent import Agent
from nines_agent.settings import AgentSettings

__all__ = ["Agent", "AgentSettings"]
