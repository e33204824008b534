"""From a plan and the links that are down to an allocation and its intents. All of it is pure."""
