"""The broker: one per site. It turns the controller's intents into OpenFlow and rate limits."""

from nines_broker.broker import Broker
from nines_broker.settings import BrokerSettings

__all__ = ["Broker", "BrokerSettings"]
